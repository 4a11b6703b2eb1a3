//! Who a machine is: its name, its public keys, and the secret behind them.

use std::fmt;
use std::str::FromStr;

use blindwall_mpc::{Csprng, Party};
use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::pkcs8::{DecodePrivateKey, EncodePrivateKey, KeypairBytes};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, Kem as _, OpModeR, OpModeS, Serializable};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// What a machine is for. [`Role::rights`] says what it may do.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum Role {
    /// Runs the cluster, and uses the vaults that it owns.
    Admin,
    /// Looks addresses up, and nothing else.
    Gateway,
    /// Holds shares, and speaks only to its peers.
    Server,
    /// Uses the vaults that it owns, and nothing else.
    Contributor,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 4] = [Self::Admin, Self::Gateway, Self::Server, Self::Contributor];
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Admin => "admin",
            Self::Gateway => "gateway",
            Self::Server => "server",
            Self::Contributor => "contributor",
        })
    }
}

/// A machine's name, such as `gateway-2`. Its certificate carries it, and so its role.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(try_from = "String", into = "String")]
pub struct Name {
    /// What the machine may do.
    pub role: Role,
    /// Counts from 1 within the role.
    pub number: u16,
}

impl Name {
    /// The name of a server.
    pub fn server(party: Party) -> Self {
        Self { role: Role::Server, number: party.id().into() }
    }

    /// A server's place in the sharing.
    pub fn party(self) -> Option<Party> {
        Party::new(self.number.try_into().ok()?).filter(|_| self.role == Role::Server)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.role, self.number)
    }
}

/// Text that names no machine.
#[derive(Debug, thiserror::Error)]
#[error("a name is a role and a number, such as gateway-2 or admin-1")]
pub struct NameError;

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (role, number) = text.split_once('-').ok_or(NameError)?;
        let role =
            Role::ALL.into_iter().find(|known| known.to_string() == role).ok_or(NameError)?;
        Ok(Self { role, number: number.parse().map_err(|_| NameError)? })
    }
}

impl TryFrom<String> for Name {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.to_string()
    }
}

/// A machine's name and public keys.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// The name in its certificate.
    pub name: Name,
    /// Ed25519, for TLS and for signatures.
    #[serde(with = "hex")]
    pub signing: [u8; 32],
    /// X25519, for what is sealed to it.
    #[serde(with = "hex")]
    pub sealing: [u8; 32],
}

/// A machine's two public keys, as one word that people can pass on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey([u8; 64]);

/// Text that is no [`PublicKey`].
#[derive(Debug, thiserror::Error)]
#[error("a key is the word of 128 hexadecimal digits that `keygen` prints; copy it again, whole")]
pub struct PublicKeyError;

impl PublicKey {
    /// The machine that has this key, under a name.
    pub fn member(&self, name: Name) -> Member {
        let [signing, sealing] =
            [0, 32].map(|start| std::array::from_fn(|index| self.0[start + index]));
        Member { name, signing, sealing }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for PublicKey {
    type Err = PublicKeyError;

    fn from_str(text: &str) -> Result<Self, PublicKeyError> {
        // It may come from a file that was saved with a byte-order mark.
        let digits = text.trim_start_matches('\u{feff}').trim();
        let key = hex::FromHex::from_hex(digits).map(Self).map_err(|_| PublicKeyError)?;
        key.member(Name { role: Role::Server, number: 0 })
            .is_usable()
            .then_some(key)
            .ok_or(PublicKeyError)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = PublicKeyError;

    fn try_from(text: String) -> Result<Self, PublicKeyError> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}

impl Member {
    /// Both of its keys.
    pub fn key(&self) -> PublicKey {
        let mut key = [0; 64];
        key[..32].copy_from_slice(&self.signing);
        key[32..].copy_from_slice(&self.sealing);
        PublicKey(key)
    }

    /// Whether this member signed the message.
    pub fn signed(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        signed_by(&self.signing, message, signature)
    }

    /// Whether its keys can check a signature and be sealed to. Only a few points of low order
    /// cannot be sealed to, and then with no randomness, so the answer is the same everywhere.
    pub fn is_usable(&self) -> bool {
        VerifyingKey::from_bytes(&self.signing).is_ok_and(|key| !key.is_weak())
            && self.seal(b"", b"").is_some()
    }

    /// Encrypts to this member alone (HPKE). `context` must be the same to open it.
    /// Fails only for a public key that no honest machine would have made.
    pub fn seal(&self, context: &[u8], plaintext: &[u8]) -> Option<Sealed> {
        let key = Deserializable::from_bytes(&self.sealing).ok()?;
        let seal = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>;
        let (encapsulated, ciphertext) =
            seal(&OpModeS::Base, &key, context, plaintext, &[]).ok()?;
        Some(Sealed { encapsulated: encapsulated.to_bytes().into(), ciphertext })
    }
}

/// Whether the holder of an Ed25519 key signed the message.
pub fn signed_by(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    let signature = Signature::from_bytes(signature);
    VerifyingKey::from_bytes(key).is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
}

/// Bytes that one member can read.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Sealed {
    #[serde(with = "hex")]
    encapsulated: [u8; 32],
    #[serde(with = "hex")]
    ciphertext: Vec<u8>,
}

impl Sealed {
    /// The bytes of its ciphertext.
    pub fn size(&self) -> usize {
        self.ciphertext.len()
    }
}

/// A machine's one secret. Its sealing key is derived from its signing key, so one file holds both.
pub struct Identity {
    signing: SigningKey,
    sealing: <Kem as hpke::Kem>::PrivateKey,
}

impl Identity {
    /// A new identity.
    pub fn generate(rng: &mut Csprng) -> Self {
        Self::new(SigningKey::from_bytes(&Zeroizing::new(rng.random())))
    }

    /// Reads a PKCS #8 key in PEM.
    pub fn from_pem(pem: &str) -> Option<Self> {
        SigningKey::from_pkcs8_pem(pem).ok().map(Self::new)
    }

    fn new(signing: SigningKey) -> Self {
        let seed =
            Zeroizing::new(blake3::derive_key("blindwall 1 sealing key", signing.as_bytes()));
        Self { sealing: Kem::derive_keypair(&*seed).0, signing }
    }

    /// The key as PKCS #8 in PEM, in the first version of that format, which OpenSSL reads too.
    pub fn to_pem(&self) -> Zeroizing<String> {
        let key = KeypairBytes { secret_key: self.signing.to_bytes(), public_key: None };
        key.to_pkcs8_pem(Default::default()).expect("32 bytes always encode")
    }

    /// The public half, under a name.
    pub fn member(&self, name: Name) -> Member {
        let sealing = Kem::sk_to_pk(&self.sealing).to_bytes().into();
        Member { name, signing: self.signing.verifying_key().to_bytes(), sealing }
    }

    /// The public half, for `keygen` to print.
    pub fn public_key(&self) -> PublicKey {
        self.member(Name { role: Role::Server, number: 0 }).key()
    }

    /// The signing key, for the consensus engine.
    pub fn signing_key(&self) -> &SigningKey {
        &self.signing
    }

    /// Signs a message. Each kind of message starts with a label of its own.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.signing.sign(message).to_bytes()
    }

    /// Opens what [`Member::seal`] made for this identity and context.
    pub fn open(&self, context: &[u8], sealed: &Sealed) -> Option<Zeroizing<Vec<u8>>> {
        let encapsulated = Deserializable::from_bytes(&sealed.encapsulated).ok()?;
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>;
        open(&OpModeR::Base, &self.sealing, &encapsulated, context, &sealed.ciphertext, &[])
            .ok()
            .map(Zeroizing::new)
    }

    /// A generator that only this machine can reproduce, and that it can reproduce after a crash.
    pub fn replayable_rng(&self, label: &[u8]) -> Csprng {
        let mut hasher = blake3::Hasher::new_derive_key("blindwall 1 replayable randomness");
        Csprng::from_seed(hasher.update(self.signing.as_bytes()).update(label).finalize().into())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Identity(..)")
    }
}

/// Splits `host:port` or `[v6]:port`.
pub fn split_address(address: &str) -> Option<(&str, u16)> {
    // Leading zeros could make an address, and so an amendment, of any size.
    let (host, port) = address.rsplit_once(':').filter(|(_, port)| port.len() <= 5)?;
    let port = port.parse().ok().filter(|&port| port != 0)?;
    if let Some(host) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        return host.parse::<std::net::Ipv6Addr>().is_ok().then_some((host, port));
    }
    let plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    ((1..=253).contains(&host.len()) && host.chars().all(plain)).then_some((host, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_message_opens_only_for_its_member_and_context() {
        let mut rng = Csprng::from_seed([1; 32]);
        let (me, other) = (Identity::generate(&mut rng), Identity::generate(&mut rng));
        let sealed = me.member("admin-1".parse().unwrap()).seal(b"here", b"secret").unwrap();

        let reloaded = Identity::from_pem(&me.to_pem()).unwrap();
        assert_eq!(reloaded.open(b"here", &sealed).unwrap().as_slice(), b"secret");
        assert!(reloaded.open(b"there", &sealed).is_none());
        assert!(other.open(b"here", &sealed).is_none());
    }

    #[test]
    fn only_a_server_is_a_party() {
        let party = |text: &str| text.parse::<Name>().unwrap().party();
        assert_eq!(party("server-3"), Party::new(3));
        assert_eq!(
            (party("gateway-3"), party("server-0"), party("server-300")),
            (None, None, None)
        );
    }
}

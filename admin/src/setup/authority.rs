//! The cluster's certificate authority.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blindwall_mpc::Csprng;
use blindwall_node::config::read_text;
use blindwall_node::tls::dns_name;
use blindwall_protocol::identity::{Identity, Member};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ED25519, PublicKeyData, SerialNumber,
    SignatureAlgorithm,
};
use time::{Duration, OffsetDateTime};
use zeroize::Zeroizing;

/// How long a certificate is said to last, unless `renew` is told otherwise. Nothing of this release
/// heeds that.
pub const CERTIFICATE_DAYS: u16 = 50 * 365;

pub struct Authority(Identity);

impl Authority {
    pub fn generate(rng: &mut Csprng) -> Self {
        Self(Identity::generate(rng))
    }

    /// Reads the key that belongs to this certificate.
    pub fn read(path: &Path, certificate: &str) -> Result<Self> {
        let pem = read_text(path)
            .context("this needs the authority's key, which `init` gave to the first admin")?;
        let authority = Self(
            Identity::from_pem(&pem).with_context(|| format!("{} is not a key", path.display()))?,
        );
        let key = authority.0.signing_key().verifying_key().to_bytes();
        let matches = pem::parse(certificate)
            .is_ok_and(|der| der.contents().windows(key.len()).any(|bytes| bytes == key));
        ensure!(matches, "{} is the key of another cluster's authority", path.display());
        Ok(authority)
    }

    pub fn key_pem(&self) -> Zeroizing<String> {
        self.0.to_pem()
    }

    /// The authority's own certificate, in PEM.
    pub fn certificate(&self) -> Result<String> {
        Ok(own_parameters().self_signed(&self.key_pair()?)?.pem())
    }

    /// A certificate for a member's name and key, in PEM.
    pub fn issue(&self, member: &Member, days: u16) -> Result<String> {
        let mut parameters = parameters(&member.name.to_string(), days);
        parameters.subject_alt_names =
            vec![rcgen::SanType::DnsName(dns_name(member.name).try_into()?)];
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters
            .extended_key_usages
            .extend(member.name.party().map(|_| ExtendedKeyUsagePurpose::ServerAuth));
        Ok(parameters
            .signed_by(
                &PublicKey(member.signing),
                &Issuer::new(own_parameters(), self.key_pair()?),
            )?
            .pem())
    }

    fn key_pair(&self) -> Result<KeyPair> {
        Ok(KeyPair::from_pkcs8_pem_and_sign_algo(&self.0.to_pem(), &PKCS_ED25519)?)
    }
}

fn own_parameters() -> CertificateParams {
    let mut parameters = parameters("Blindwall authority", CERTIFICATE_DAYS);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

fn parameters(name: &str, days: u16) -> CertificateParams {
    let (mut parameters, now) = (CertificateParams::default(), OffsetDateTime::now_utc());
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(SerialNumber::from(rand::random::<u64>()));
    // A day back, for machines whose clocks are behind.
    (parameters.not_before, parameters.not_after) =
        (now - Duration::DAY, now + Duration::days(days.into()));
    parameters
}

struct PublicKey([u8; 32]);

impl PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

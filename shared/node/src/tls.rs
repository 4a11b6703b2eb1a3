//! Mutual TLS 1.3 under the cluster's own authority.
//!
//! A certificate names its holder as `gateway-2.blindwall.invalid`, wherever that machine lives, so
//! a server can move without a new certificate and cannot answer for another.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use blindwall_mpc::Party;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_parser::extensions::GeneralName;

use crate::timeless::Timeless;
use blindwall_protocol::cluster::Cluster;
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::identity::{Identity, Member, Name};

const DOMAIN: &str = ".blindwall.invalid";

/// The longest that connecting and the handshake may each take.
const HANDSHAKE: Duration = Duration::from_secs(5);

/// An established link.
pub type Stream = tokio_rustls::TlsStream<TcpStream>;

/// The DNS name that a machine's certificate carries.
pub fn dns_name(name: Name) -> String {
    format!("{name}{DOMAIN}")
}

/// Why a machine's certificate is of no use.
#[derive(Debug, thiserror::Error)]
pub enum CredentialError {
    /// It does not parse, or names no machine.
    #[error("is not a Blindwall certificate; copy this machine's folder again")]
    Malformed,
    /// It is another cluster's, or for another key.
    #[error(
        "{0}; it must be of this cluster and for the key beside it, so copy this machine's folder again, and see that the admin made it for this machine's key"
    )]
    Rejected(#[from] rustls::Error),
}

/// A certificate and what it says.
#[derive(Clone, Debug)]
pub struct Credential {
    /// The holder.
    pub name: Name,
    /// The holder's Ed25519 key.
    pub key: [u8; 32],
    /// The end of its validity, in Unix seconds. Only release 1 heeds that.
    pub expires: u64,
    der: CertificateDer<'static>,
}

impl Credential {
    /// Parses a certificate, without checking who issued it.
    pub fn from_pem(pem: &str) -> Result<Self, CredentialError> {
        let der = CertificateDer::from_pem_slice(pem.as_bytes()).ok();
        der.and_then(|der| Self::from_der(&der)).ok_or(CredentialError::Malformed)
    }

    /// The same, from the binary form.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
        let [GeneralName::DNSName(name)] =
            parsed.subject_alternative_name().ok()??.value.general_names[..]
        else {
            return None;
        };
        let name = name.strip_suffix(DOMAIN)?.parse().ok()?;
        let key = parsed.public_key().subject_public_key.data[..].try_into().ok()?;
        let expires = parsed.validity().not_after.timestamp().try_into().ok()?;
        Some(Self { name, key, expires, der: der.to_vec().into() })
    }

    /// The binary form.
    pub fn der(&self) -> &[u8] {
        &self.der
    }

    /// Whether this is that member's certificate, and not a namesake's.
    pub fn is(&self, member: &Member) -> bool {
        self.name == member.name && self.key == member.signing
    }

    /// Checks that the cluster's authority issued it.
    pub fn verify(&self, cluster: &Cluster) -> Result<(), CredentialError> {
        verifier(roots(cluster)?)?.verify_client_cert(&self.der, &[], UnixTime::now())?;
        Ok(())
    }
}

/// One machine's end of every link.
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    pub(crate) fn new(
        cluster: &Cluster,
        credential: &Credential,
        identity: &Identity,
    ) -> Result<Self, CredentialError> {
        credential.verify(cluster)?;
        let key = || {
            PrivateKeyDer::from_pem_slice(identity.to_pem().as_bytes())
                .map_err(|_| CredentialError::Malformed)
        };
        let (roots, chain) = (roots(cluster)?, vec![credential.der.clone()]);

        let of_servers =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), provider()).build();
        let of_servers: Arc<dyn ServerCertVerifier> =
            of_servers.map_err(|_| CredentialError::Malformed)?;
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Timeless(of_servers)))
            .with_client_auth_cert(chain.clone(), key()?)?;
        client.alpn_protocols = Dialect::ALL.map(|dialect| dialect.name().to_vec()).into();
        client.resumption = rustls::client::Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier(roots)?)
            .with_single_cert(chain, key()?)?;
        server.alpn_protocols = Dialect::ALL.map(|dialect| dialect.name().to_vec()).into();
        // Links are long-lived, so there is nothing to gain by resuming one.
        server.send_tls13_tickets = 0;

        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    /// Answers a handshake, and says who is calling. The caller decides whether they are enrolled.
    pub async fn accept(&self, tcp: TcpStream) -> io::Result<(Stream, Credential)> {
        tcp.set_nodelay(true)?;
        let stream = timeout(HANDSHAKE, self.acceptor.accept(tcp)).await??.into();
        let peer = peer(&stream)?;
        Ok((stream, peer))
    }

    async fn connect(
        &self,
        server: Party,
        addresses: &[SocketAddr],
    ) -> io::Result<(Stream, Credential)> {
        let tcp = timeout(HANDSHAKE, TcpStream::connect(addresses)).await??;
        tcp.set_nodelay(true)?;
        let name =
            ServerName::try_from(dns_name(Name::server(server))).map_err(io::Error::other)?;
        let stream = timeout(HANDSHAKE, self.connector.connect(name, tcp)).await??.into();
        let peer = peer(&stream)?;
        Ok((stream, peer))
    }
}

/// Connects to one server again and again, with pauses that grow while it fails.
pub struct Dialer {
    server: Party,
    address: String,
    resolved: Vec<SocketAddr>,
    pause: Duration,
}

impl Dialer {
    /// Dials `host:port`.
    pub fn new(server: Party, address: &str) -> Self {
        Self { server, address: address.to_owned(), resolved: Vec::new(), pause: Duration::ZERO }
    }

    /// One attempt. The first starts at once. The authority vouches for the key that answers, but
    /// only the charter tells whether it still has the seat: see [`crate::dial`].
    pub async fn dial(&mut self, tls: &Tls) -> io::Result<(Stream, Credential)> {
        if !self.pause.is_zero() {
            tokio::time::sleep(self.pause).await;
        }
        self.pause = (self.pause * 2).clamp(Duration::from_millis(20), Duration::from_millis(400));
        // A gateway that fails closed may have cut itself off from DNS, so old answers are kept.
        match timeout(HANDSHAKE, tokio::net::lookup_host(&self.address))
            .await
            .map_err(io::Error::from)
            .flatten()
        {
            Ok(addresses) => self.resolved = addresses.collect(),
            Err(error) if self.resolved.is_empty() => return Err(error),
            Err(_) => {}
        }
        tls.connect(self.server, &self.resolved).await
    }
}

/// The version of the wire protocol that a link's handshake chose.
pub fn dialect(stream: &Stream) -> Dialect {
    chosen_dialect(stream).unwrap_or(Dialect::First)
}

fn chosen_dialect(stream: &Stream) -> Option<Dialect> {
    let chosen = stream.get_ref().1.alpn_protocol()?;
    Dialect::ALL.into_iter().find(|dialect| dialect.name() == chosen)
}

fn peer(stream: &Stream) -> io::Result<Credential> {
    chosen_dialect(stream)
        .ok_or_else(|| io::Error::other("it does not speak this version of the protocol"))?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    certificate
        .and_then(|der| Credential::from_der(der))
        .ok_or_else(|| io::Error::other("its certificate names no machine"))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, as the threat model says")]
fn provider() -> Arc<CryptoProvider> {
    // Any other on offer would be chosen over it, and P-384 would be a third of the work of an `add`.
    let kx_groups = vec![ring::kx_group::X25519];
    Arc::new(CryptoProvider { kx_groups, ..ring::default_provider() })
}

fn roots(cluster: &Cluster) -> Result<Arc<RootCertStore>, CredentialError> {
    let authority = CertificateDer::from_pem_slice(cluster.description.authority.as_bytes());
    let mut roots = RootCertStore::empty();
    roots.add(authority.map_err(|_| CredentialError::Malformed)?)?;
    Ok(Arc::new(roots))
}

fn verifier(roots: Arc<RootCertStore>) -> Result<Arc<dyn ClientCertVerifier>, CredentialError> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider()).build();
    Ok(Arc::new(Timeless(verifier.map_err(|_| CredentialError::Malformed)?)))
}

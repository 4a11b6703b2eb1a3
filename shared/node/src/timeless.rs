//! Checking a certificate as of the moment at which it became valid.
//!
//! The roster and the charter decide who may connect, and can shut a key out at once. So a
//! certificate's dates add no safety, only a day on which everything stops.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

/// A verifier that checks everything that the one within does, but for the time.
#[derive(Debug)]
pub struct Timeless<V: ?Sized>(pub Arc<V>);

fn start_of(certificate: &CertificateDer) -> UnixTime {
    let parsed = x509_parser::parse_x509_certificate(certificate).ok();
    let seconds = parsed.map_or(0, |(_, parsed)| parsed.validity().not_before.timestamp());
    UnixTime::since_unix_epoch(Duration::from_secs(seconds.max(0) as u64))
}

/// The three methods that both kinds of verifier have.
macro_rules! pass_signatures_on {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.verify_tls12_signature(message, certificate, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.verify_tls13_signature(message, certificate, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Timeless<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.verify_server_cert(certificate, intermediates, name, ocsp, start_of(certificate))
    }

    pass_signatures_on!();
}

impl ClientCertVerifier for Timeless<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.0.verify_client_cert(certificate, intermediates, start_of(certificate))
    }

    pass_signatures_on!();
}

//! Which authorities a download trusts.

use std::sync::Arc;

use blindwall_lists::Escaped;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::error::Cause;
use crate::options::FetchOptions;

pub fn config(options: &FetchOptions) -> Result<TlsConfig, Cause> {
    let roots = match &options.ca_file {
        None => rustls_native_certs::load_native_certs().certs,
        Some(path) => {
            let refuse = |why: String| {
                let path = path.to_string_lossy();
                Cause::Setting(format!("cannot use the CA file {}: {why}", Escaped(&path)))
            };
            let roots: Vec<_> = CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| refuse(error.to_string()))?;
            if roots.is_empty() {
                return Err(refuse("it holds no PEM certificate".into()));
            }
            roots
        }
    };
    let roots = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, as the rest of our TLS does"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(provider))
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .build())
}

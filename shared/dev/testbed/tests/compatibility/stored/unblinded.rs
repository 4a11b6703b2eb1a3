//! A gateway that asks for release 1's unblinded answers, in the dialect of its choice.

use std::sync::Arc;

use blindwall_filter::{Family, Pseudonym, Question};
use blindwall_mpc::{Gf251, PartySet};
use blindwall_node::frames::{Inbox, Outbox, SMALL_FRAME};
use blindwall_protocol::dialect::Dialect;
use blindwall_protocol::message::{ClientMessage, Lookup, Request, ServerMessage};
use blindwall_protocol::{Format, VaultName, Version};
use blindwall_testbed::Cluster;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

/// How many servers answer such a lookup at this version.
pub fn answers(cluster: &Cluster, dialect: Dialect, version: u64) -> usize {
    let lookup = Lookup {
        stream: rand::random(),
        version: Version(version),
        format: Format::First,
        question: Question {
            families: vec![Family::V4],
            pseudonyms: vec![Pseudonym(1); 7],
            overruling: false,
        },
        committee: PartySet::all(4),
        material: Vec::new(),
        mask: vec![Gf251::ZERO; 7].into(),
        signed: true,
    };
    let ask = |id| is_answered(cluster, id, dialect, lookup.clone());
    let all = async || <[bool; 4]>::from(tokio::join!(ask(1), ask(2), ask(3), ask(4)));
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let answered = cluster.gateway(1).host().run(|| runtime().block_on(all()));
    answered.into_iter().filter(|&answered| answered).count()
}

async fn is_answered(cluster: &Cluster, id: usize, dialect: Dialect, lookup: Lookup) -> bool {
    let tcp = TcpStream::connect(cluster.server_address(id)).await.unwrap();
    let name = blindwall_node::tls::dns_name(format!("server-{id}").parse().unwrap());
    let stream = connector(cluster, dialect).connect(name.try_into().unwrap(), tcp).await;
    let mut stream = stream.unwrap();
    let outbox = Outbox::speaking(dialect);
    let request = Request::Lookup(lookup);
    assert!(outbox.send(&ClientMessage::Request { id: 1, vault: VaultName::MAIN, request }));
    if outbox.flush(&mut stream).await.is_err() {
        return false;
    }
    let mut inbox = Inbox::new(stream, SMALL_FRAME).speaking(dialect);
    loop {
        match inbox.next().await {
            Ok(ServerMessage::Reply { result, .. }) => return result.is_ok(),
            Ok(_) => {}
            Err(_) => return false,
        }
    }
}

/// The gateway's end of a link, offering only one dialect.
#[expect(deprecated, reason = "it takes ring, the only provider that is built")]
fn connector(cluster: &Cluster, dialect: Dialect) -> TlsConnector {
    let file = |name| cluster.gateway(1).folder().join(name);
    let authority =
        blindwall_node::read_cluster(&file("cluster.json")).unwrap().description.authority;
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.as_bytes()).unwrap()).unwrap();
    let certificate = CertificateDer::from_pem_file(file("identity.crt")).unwrap();
    let key = PrivateKeyDer::from_pem_file(file("identity.key")).unwrap();
    let builder = ClientConfig::builder().with_root_certificates(roots);
    let mut config = builder.with_client_auth_cert(vec![certificate], key).unwrap();
    config.alpn_protocols = vec![dialect.name().into()];
    Arc::new(config).into()
}

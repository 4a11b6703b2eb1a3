//! Web servers and a proxy on loopback, which answer with exactly the bytes that a test gives them.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use socket2::SockRef;
use tempfile::NamedTempFile;

pub enum Reply {
    /// Sends the bytes and closes.
    Bytes(Vec<u8>),
    /// Sends the bytes, and breaks the connection with a TCP reset.
    Reset(Vec<u8>),
    /// Sends the bytes, and closes without TLS's `close_notify`.
    Unannounced(Vec<u8>),
    /// Sends the bytes, then nothing until the client gives up.
    Stall(Vec<u8>),
    /// Redirects to this path by the server's own full URL.
    RedirectHome(&'static str),
    /// Accepts a `CONNECT`, and relays to this server.
    Tunnel(SocketAddr),
}

/// A whole response. `head` is the status, and any headers after it.
pub fn response(head: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

pub struct Server {
    pub address: SocketAddr,
    /// The certificate of an HTTPS server.
    pub ca_file: Option<NamedTempFile>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Server {
    /// Gives one reply to each connection, in order, and then stops.
    pub fn http(replies: impl IntoIterator<Item = Reply>) -> Self {
        Self::start(replies.into_iter().collect(), None)
    }

    pub fn https(replies: impl IntoIterator<Item = Reply>) -> Self {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        #[expect(deprecated, reason = "the client uses ring too")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![identity.cert.der().clone()], key.into());
        let mut ca_file = NamedTempFile::new().unwrap();
        ca_file.write_all(identity.cert.pem().as_bytes()).unwrap();
        let server = Self::start(replies.into_iter().collect(), Some(Arc::new(config.unwrap())));
        Self { ca_file: Some(ca_file), ..server }
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = if self.ca_file.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address)
    }

    /// The requests so far, in lower case.
    pub fn requests(&self) -> Vec<String> {
        self.exact_requests().iter().map(|request| request.to_lowercase()).collect()
    }

    pub fn exact_requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }

    fn start(replies: Vec<Reply>, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, requests) = (listener.local_addr().unwrap(), Arc::default());
        let server = Self { address, ca_file: None, requests: Arc::clone(&requests) };
        thread::spawn(move || {
            for (reply, socket) in replies.into_iter().zip(listener.incoming().flatten()) {
                // Clients hang up on purpose, and the tests judge by what those saw.
                let _ = match &tls {
                    None => answer(&socket, &socket, reply, &requests),
                    Some(config) => {
                        let connection = ServerConnection::new(config.clone()).unwrap();
                        let mut stream = StreamOwned::new(connection, &socket);
                        let ends_well = matches!(reply, Reply::Bytes(_));
                        answer(&mut stream, &socket, reply, &requests).and_then(|()| {
                            if ends_well {
                                stream.conn.send_close_notify();
                            }
                            stream.flush()
                        })
                    }
                };
            }
        });
        server
    }
}

fn answer(
    mut stream: impl Read + Write,
    mut socket: &TcpStream,
    reply: Reply,
    requests: &Mutex<Vec<String>>,
) -> io::Result<()> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte)?;
        head.extend(byte);
    }
    let mut request = String::from_utf8_lossy(&head).into_owned();
    let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
    let length = length.map_or(0, |length| length.parse().unwrap());
    (&mut stream).take(length).read_to_string(&mut request)?;
    requests.lock().unwrap().push(request);
    match reply {
        Reply::RedirectHome(path) => {
            let head = format!("302 Found\r\nLocation: http://{}{path}", socket.local_addr()?);
            stream.write_all(&response(&head, ""))
        }
        Reply::Bytes(bytes) | Reply::Unannounced(bytes) => stream.write_all(&bytes),
        Reply::Reset(bytes) => {
            SockRef::from(socket).set_linger(Some(Duration::ZERO))?;
            socket.set_nodelay(true)?;
            stream.write_all(&bytes)
        }
        Reply::Stall(bytes) => stream.write_all(&bytes).and(stream.read_exact(&mut [0])),
        Reply::Tunnel(target) => {
            let upstream = TcpStream::connect(target)?;
            socket.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            thread::scope(|scope| {
                scope.spawn(|| io::copy(&mut { socket }, &mut &upstream));
                io::copy(&mut &upstream, &mut { socket })?;
                socket.shutdown(Shutdown::Write)
            })
        }
    }
}

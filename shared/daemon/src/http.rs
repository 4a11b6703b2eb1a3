//! The daemons' metrics port: `/metrics`, `/healthz`, `/readyz` and any pages of their own.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{Registry, TextEncoder};
use tokio::net::TcpListener;

use crate::listener::accept_forever;

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";

/// What a daemon shows on its metrics port.
pub trait Routes: Send + Sync + 'static {
    /// The metrics.
    fn registry(&self) -> &Registry;

    /// Whether the daemon is doing its job as far as that depends on itself, and if not, why.
    fn healthy(&self) -> Result<(), String>;

    /// Whether it can give verdicts or answers now, and if not, why.
    fn ready(&self) -> Result<(), String>;

    /// Any other page.
    fn page(&self, _path: &str) -> Option<Page> {
        None
    }
}

/// A response's body.
pub struct Page {
    /// Its media type.
    pub content_type: &'static str,
    /// Its text.
    pub body: String,
}

/// Serves one request a connection, for ever.
pub async fn serve(listener: TcpListener, routes: Arc<dyn Routes>) -> ! {
    accept_forever(listener, MAX_CONNECTIONS, |stream| {
        let routes = routes.clone();
        async move {
            let service = service_fn(|request| {
                std::future::ready(Ok::<_, Infallible>(respond(
                    &*routes,
                    request.method(),
                    request.uri().path(),
                )))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(16 << 10)
                .serve_connection(TokioIo::new(stream), service);
            if !matches!(tokio::time::timeout(CONNECTION_TIME, connection).await, Ok(Ok(()))) {
                tracing::debug!("an HTTP connection failed or stalled");
            }
        }
    })
    .await
}

fn respond(routes: &dyn Routes, method: &Method, path: &str) -> Response<Full<Bytes>> {
    let text =
        |status, body: &str| (status, Page { content_type: TEXT, body: format!("{body}\n") });
    let check = |result: Result<(), String>| match result {
        Ok(()) => text(StatusCode::OK, "ok"),
        Err(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &reason),
    };
    let (status, page) = match path {
        _ if method != Method::GET && method != Method::HEAD => {
            text(StatusCode::METHOD_NOT_ALLOWED, "use GET")
        }
        "/healthz" => check(routes.healthy()),
        "/readyz" => check(routes.ready()),
        "/metrics" => match TextEncoder.encode_to_string(&routes.registry().gather()) {
            Ok(body) => (StatusCode::OK, Page { content_type: prometheus::TEXT_FORMAT, body }),
            Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        _ => match routes.page(path) {
            Some(page) => (StatusCode::OK, page),
            None => text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz"),
        },
    };
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, page.content_type)
        .header(CACHE_CONTROL, "no-store")
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .body(page.body.into())
        .expect("the headers are constants")
}

//! Unary gRPC calls to an etcd, for importing from it.

use bytes::{BufMut, Bytes};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::header::{CONTENT_TYPE, HeaderValue, TE};
use hyper::{HeaderMap, Request};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use percent_encoding::percent_decode;
use prost::Message;

use super::ClientBuilder;
use super::connect::{Connector, Endpoint};
use super::transport::root_cause;

const PREFIX_BYTES: usize = 5;
const ANSWER_BYTES_MAX: usize = 64 << 20;
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

pub(crate) struct Grpc {
    http: Client<Connector, Full<Bytes>>,
    server: Endpoint,
    pub token: Option<HeaderValue>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{1}")]
    Status(u8, String),
    #[error("the answer is larger than 64 MiB")]
    TooLarge,
    #[error("{0}")]
    Broken(String),
}

impl Grpc {
    /// To the builder's first address, with its certificates.
    pub fn new(builder: &ClientBuilder, has_secret: bool) -> Result<Self, super::Error> {
        let (mut servers, mut tls) = builder.endpoints(has_secret)?;
        tls.alpn_protocols = vec![b"h2".to_vec()];
        let http =
            Client::builder(TokioExecutor::new()).http2_only(true).build(Connector::new(tls));
        Ok(Self { http, server: servers.swap_remove(0), token: None })
    }

    pub async fn call<A: Message + Default>(
        &self,
        method: &str,
        question: &impl Message,
    ) -> Result<A, Fault> {
        let broken = |error: &dyn std::error::Error| Fault::Broken(root_cause(error));
        let mut body = vec![0];
        body.put_u32(question.encoded_len() as u32);
        body.extend(question.encode_to_vec());
        let request = Request::post(self.server.url(method))
            .header(CONTENT_TYPE, "application/grpc")
            .header(TE, "trailers");
        let request =
            self.token.iter().fold(request, |request, token| request.header("token", token));
        let request = request.body(body.into()).map_err(|error| broken(&error))?;
        let exchange = async {
            let (head, body) =
                self.http.request(request).await.map_err(|it| broken(&it))?.into_parts();
            let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await.map_err(|error| {
                if error.is::<LengthLimitError>() { Fault::TooLarge } else { broken(&*error) }
            })?;
            check_status(body.trailers().unwrap_or(&head.headers))?;
            let bytes = body.to_bytes();
            A::decode(bytes.slice(PREFIX_BYTES.min(bytes.len())..)).map_err(|error| broken(&error))
        };
        tokio::time::timeout(TIMEOUT, exchange).await.map_err(|error| broken(&error))?
    }
}

fn check_status(headers: &HeaderMap) -> Result<(), Fault> {
    let message = headers.get("grpc-message").map(HeaderValue::as_bytes).unwrap_or_default();
    match headers.get("grpc-status").and_then(|code| code.to_str().ok()?.parse().ok()) {
        Some(0) => Ok(()),
        Some(code) => Err(Fault::Status(code, percent_decode(message).decode_utf8_lossy().into())),
        None => Err(Fault::Broken("the answer is not gRPC".to_owned())),
    }
}

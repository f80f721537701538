//! Unary gRPC calls to an etcd, for importing from it. They go through the client's own connector,
//! and so take the same addresses and certificates.

use std::error::Error as _;
use std::time::Duration;

use hyper::http::uri::PathAndQuery;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use prost::Message;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::ClientBuilder;
use super::connect::Connector;
use super::transport::root_cause;

const ANSWER_BYTES_MAX: usize = 64 << 20;
const TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Grpc {
    client: tonic::client::Grpc<Client<Connector, tonic::body::Body>>,
    pub token: Option<AsciiMetadataValue>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{1}")]
    Status(Code, String),
    #[error("the answer is larger than 64 MiB")]
    TooLarge,
    #[error("{0}")]
    Broken(String),
}

impl Grpc {
    /// Calls the builder's first address, with its certificates.
    pub fn new(builder: &ClientBuilder, has_secret: bool) -> Result<Self, super::Error> {
        let (servers, mut tls) = builder.endpoints(None, has_secret)?;
        tls.alpn_protocols = vec![b"h2".to_vec()];
        let http =
            Client::builder(TokioExecutor::new()).http2_only(true).build(Connector::new(tls));
        let origin = servers[0].url("/").parse().expect("the address was checked");
        let client = tonic::client::Grpc::with_origin(http, origin);
        Ok(Self { client: client.max_decoding_message_size(ANSWER_BYTES_MAX), token: None })
    }

    pub async fn call<Q, A>(&self, method: &'static str, question: &Q) -> Result<A, Fault>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let (mut client, mut request) = (self.client.clone(), Request::new(question.clone()));
        if let Some(token) = &self.token {
            request.metadata_mut().insert("token", token.clone());
        }
        // This kind of HTTP client is always ready for another request.
        let call = client.unary(request, PathAndQuery::from_static(method), ProstCodec::default());
        let answer = tokio::time::timeout(TIMEOUT, call).await;
        Ok(answer.map_err(|error| Fault::Broken(error.to_string()))??.into_inner())
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        let message = status.message().to_owned();
        match (status.source(), status.code()) {
            (Some(cause), _) => Self::Broken(root_cause(cause)),
            // etcd uses this code too, for a revision that has been compacted.
            (None, Code::OutOfRange) if !message.starts_with("etcdserver") => Self::TooLarge,
            // tonic makes these up for an answer that is not gRPC.
            (None, Code::Internal | Code::Unimplemented) => Self::Broken(message),
            (None, code) => Self::Status(code, message),
        }
    }
}

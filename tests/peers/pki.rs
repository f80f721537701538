//! Certificates and secret files for tests.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use rcgen::{BasicConstraints, Certificate, CertificateParams, DnType, IsCa, KeyPair};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::support::*;

pub const API_TOKEN: &str = "an-api-token-for-tests-on-loopback";

pub struct Authority {
    certificate: Certificate,
    key: KeyPair,
}

/// Both parts are PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let (mut parameters, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        Self { certificate: parameters.self_signed(&key).unwrap(), key }
    }

    pub fn pem(&self) -> String {
        self.certificate.pem()
    }

    /// For the host of this process's peers.
    pub fn issue(&self) -> Identity {
        self.issue_with(|_| ())
    }

    pub fn issue_with(&self, change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut parameters = CertificateParams::new([free_address().ip().to_string()]).unwrap();
        change(&mut parameters);
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.signed_by(&key, &self.certificate, &self.key).unwrap();
        Identity { certificate: certificate.pem(), key: key.serialize_pem() }
    }

    /// Connects without the product's client, offering one protocol.
    pub async fn connect(&self, peer: &Peer, protocol: &str) -> TlsStream<TcpStream> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.certificate.der().clone()).unwrap();
        #[allow(deprecated, reason = "it is the provider that the product uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let stream = TcpStream::connect(&peer.api).await.unwrap();
        let host = stream.peer_addr().unwrap().ip().into();
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let stream = connector.connect(host, stream).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol.as_bytes()));
        stream
    }
}

/// Writes a file that only its owner can read into the cluster's directory.
pub fn write(cluster: &Cluster, name: &str, contents: impl AsRef<[u8]>) {
    let mut options = std::fs::OpenOptions::new();
    options.create(true).write(true).truncate(true).mode(0o600);
    options.open(cluster.path().join(name)).unwrap().write_all(contents.as_ref()).unwrap();
}

/// A cluster with one peer, not started, and the files `ca`, `cert`, `key` and `token`.
pub fn prepare() -> (Cluster, Authority) {
    let (mut cluster, authority) = (Cluster::empty(BINARY), Authority::new("ours"));
    let Identity { certificate, key } = authority.issue();
    for (name, text) in
        [("ca", authority.pem()), ("cert", certificate), ("key", key), ("token", API_TOKEN.into())]
    {
        write(&cluster, name, text);
    }
    cluster.add(&[]);
    (cluster, authority)
}

/// Starts the peer in the cluster's directory, where `options` find their files.
pub fn launch(cluster: &mut Cluster, options: &str, prelude: &str) {
    let prelude = format!("cd '{}'; {prelude}", cluster.path().display());
    cluster.peers[0].arguments = options.split_whitespace().map(str::to_owned).collect();
    cluster.peers[0].start_after(&prelude);
}

pub async fn serving(client: &pulsetree::Client) {
    eventually("the peer serves", async || client.put("ready", "").await.ok()).await;
}

/// A request on an HTTP/2 connection. Returns the status and the body.
pub async fn http2(
    connection: &h2::client::SendRequest<bytes::Bytes>,
    request: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> (u16, Vec<u8>) {
    let (method, path) = request.split_once(' ').unwrap();
    let head = hyper::Request::builder().method(method).uri(format!("http://localhost{path}"));
    let head = headers.iter().fold(head, |head, (name, value)| head.header(*name, *value));
    let mut ready = connection.clone().ready().await.unwrap();
    let (answer, mut sending) =
        ready.send_request(head.body(()).unwrap(), body.is_empty()).unwrap();
    if !body.is_empty() {
        sending.send_data(body.to_vec().into(), true).unwrap();
    }
    let ((head, mut receiving), mut bytes) = (answer.await.unwrap().into_parts(), Vec::new());
    while !receiving.is_end_stream()
        && let Some(data) = receiving.data().await
    {
        let data = data.unwrap();
        receiving.flow_control().release_capacity(data.len()).unwrap();
        bytes.extend(data);
    }
    (head.status.as_u16(), bytes)
}

pub async fn open_http2(
    stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send + 'static,
) -> h2::client::SendRequest<bytes::Bytes> {
    // Wide, so that one unread stream does not hold up the others.
    let mut builder = h2::client::Builder::new();
    let opening = builder.initial_connection_window_size(16 << 20).handshake(stream);
    let (requests, connection) = opening.await.unwrap();
    tokio::spawn(connection);
    requests
}

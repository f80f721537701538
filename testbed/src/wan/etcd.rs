//! etcd on the same network, for comparison, through its JSON gateway.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};

use super::testbed::Process;
use super::{Error, HostRuntime, Network, Result, Task, ensure, until};

/// Each member has it to itself in its namespace.
const API: &str = "http://127.0.0.1:2379";
const PEER_PORT: u16 = 2380;
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// A member on each host, with etcd's default settings.
pub(super) struct Etcd {
    members: Vec<(HostRuntime, Process)>,
    pub network: Network,
}

#[derive(Clone)]
pub(super) struct Gateway(Client<HttpConnector, Full<Bytes>>);

impl Etcd {
    pub fn start(network: Network, binary: &Path) -> Result<Self> {
        let url = |name| network.address(name).map(|host| format!("http://{host}:{PEER_PORT}"));
        let entries = network.topology.names().map(|name| Ok(format!("{name}={}", url(name)?)));
        let (cluster, mut members) = (entries.collect::<Result<Vec<_>>>()?.join(","), Vec::new());
        for name in network.topology.names() {
            let url = url(name)?;
            let child = network.spawn(name, binary, |command| {
                command.args(["--name", name, "--initial-cluster", &cluster]);
                command.args(["--listen-peer-urls", &url, "--initial-advertise-peer-urls", &url]);
                command.args(["--listen-client-urls", API, "--advertise-client-urls", API]);
                command.arg("--data-dir").arg(network.data(name));
            })?;
            members.push((network.runtime(name)?, Process(child)));
        }
        let mut etcd = Self { members, network };
        for member in 0..etcd.members.len() {
            let put = async |gateway: Gateway| gateway.put("ready", b"").await;
            let served = until("etcd serves", || {
                etcd.members[member].1.check_running("etcd")?;
                etcd.call(member, put).wait()
            });
            served.inspect_err(|_| etcd.network.show_logs())?;
        }
        Ok(etcd)
    }

    pub fn call<F>(&self, member: usize, work: impl FnOnce(Gateway) -> F) -> Task<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let gateway = Gateway(Client::builder(TokioExecutor::new()).build(connector));
        self.members[member].0.spawn(work(gateway))
    }

    pub fn leader(&self) -> Result<usize> {
        for member in 0..self.members.len() {
            let ask = async |gateway: Gateway| gateway.post("maintenance/status", json!({})).await;
            let status = self.call(member, ask).wait()?;
            if status["leader"] == status["header"]["member_id"] {
                return Ok(member);
            }
        }
        Err(Error::Check("etcd has no leader".to_owned()))
    }
}

impl Gateway {
    pub async fn put(&self, key: &str, value: &[u8]) -> Result<()> {
        let [key, value] = [key.as_bytes(), value].map(|bytes| BASE64_STANDARD.encode(bytes));
        self.post("kv/put", json!({"key": key, "value": value})).await.map(drop)
    }

    /// Returns the stream of answers to a request.
    pub async fn open(&self, route: &str, body: Value) -> Result<hyper::body::Incoming> {
        let request = hyper::Request::post(format!("{API}/v3/{route}"))
            .body(body.to_string().into())
            .expect("it is well formed");
        Ok(self
            .0
            .request(request)
            .await
            .map_err(|error| Error::Check(format!("etcd: {error}")))?
            .into_body())
    }

    pub async fn post(&self, route: &str, body: Value) -> Result<Value> {
        let exchange = async {
            let request = hyper::Request::post(format!("{API}/v3/{route}"));
            let response = self.0.request(request.body(body.to_string().into())?).await?;
            let body = response.into_body().collect().await?.to_bytes();
            Ok::<Value, Box<dyn std::error::Error + Send + Sync>>(serde_json::from_slice(&body)?)
        };
        let answer =
            tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|e| Err(e.into()));
        let answer = answer.map_err(|error| Error::Check(format!("etcd: {error}")))?;
        ensure(answer["header"].is_object(), || format!("etcd answered {answer}")).map(|()| answer)
    }
}

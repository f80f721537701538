use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

pub use bytes::Bytes;
pub use pulsetree::etcd_proto::request_op::Request as Op;
pub use pulsetree::etcd_proto::response_op::Response;
pub use pulsetree::etcd_proto::watch_request::Request as Verb;
pub use pulsetree::etcd_proto::*;
pub use pulsetree_testbed::real::grpc::{Channel, Failure, Stream, WatchStream};
pub use pulsetree_testbed::real::processes::{Cluster, Peer, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_pulsetree");
pub const GRANT: &str = "etcdserverpb.Lease/LeaseGrant";
pub const REVOKE: &str = "etcdserverpb.Lease/LeaseRevoke";
pub const KEEP_ALIVE: &str = "etcdserverpb.Lease/LeaseKeepAlive";
pub const TIME_TO_LIVE: &str = "etcdserverpb.Lease/LeaseTimeToLive";
pub const COMPACT: &str = "etcdserverpb.KV/Compact";
pub const TXN: &str = "etcdserverpb.KV/Txn";
pub const LOCK: &str = "v3lockpb.Lock/Lock";

/// A message with these fields, and defaults for the rest.
macro_rules! message {
    ($name:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        let mut message = $name::default();
        $(message.$field = message!(@value $field $($value)?);)*
        message
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}
pub(crate) use message;

/// The cluster, and a connection to each peer.
pub async fn five() -> (Cluster, Vec<Channel>) {
    let (cluster, mut channels) = (Cluster::start(BINARY, &[[].as_slice(); 5]).await, Vec::new());
    for peer in &cluster.peers {
        channels.push(connect(peer).await);
    }
    (cluster, channels)
}

pub async fn connect(peer: &Peer) -> Channel {
    eventually("the peer listens", async || Channel::connect(&peer.api).await.ok()).await
}

/// Something that `.ci/etcd` has installed.
pub fn installed(path: &str) -> PathBuf {
    let root = std::env::var_os("ETCD_TOOLS").expect("run this test through .ci/etcd");
    PathBuf::from(root).join(path)
}

/// Turns a hang into a failure.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), future).await.expect("it should have ended")
}

#[track_caller]
pub fn assert_status(outcome: Result<impl Debug, Failure>, code: u8, words: &str) {
    let is_so =
        matches!(&outcome, Err(Failure::Status(got, it)) if *got == code && it.contains(words));
    assert!(is_so, "expected {code} {words:?}, got {outcome:.300?}");
}

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn revision(header: Option<ResponseHeader>) -> i64 {
    header.unwrap().revision
}

pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> PutRequest {
    message!(PutRequest { key: bytes(key), value: bytes(value) })
}

pub fn get(key: impl AsRef<[u8]>) -> RangeRequest {
    message!(RangeRequest { key: bytes(key) })
}

/// The keys in `name/`.
pub fn folder(name: &str) -> RangeRequest {
    message!(RangeRequest { key: format!("{name}/").into(), range_end: format!("{name}0").into() })
}

pub fn erase(RangeRequest { key, range_end, .. }: RangeRequest) -> DeleteRangeRequest {
    DeleteRangeRequest { key, range_end, prev_kv: false }
}

pub fn watch(
    RangeRequest { key, range_end, .. }: RangeRequest,
    start_revision: i64,
) -> WatchCreateRequest {
    message!(WatchCreateRequest { key, range_end, start_revision })
}

pub fn ops(ops: impl IntoIterator<Item = Op>) -> Vec<RequestOp> {
    ops.into_iter().map(|op| RequestOp { request: Some(op) }).collect()
}

pub fn txn(success: impl IntoIterator<Item = Op>) -> TxnRequest {
    message!(TxnRequest { success: ops(success) })
}

/// Returns its revision.
pub async fn write(channel: &Channel, request: PutRequest) -> i64 {
    revision(channel.put(request).await.unwrap().header)
}

/// The key of this number in the folder `many`.
pub fn nth(index: usize) -> Bytes {
    format!("many/{index:05}").into()
}

/// Puts `count` keys in `many`, each with a value that starts with the key.
pub async fn fill(channel: &Channel, count: usize, value_bytes: usize) {
    for request in filling(count, value_bytes) {
        channel.txn(request).await.unwrap();
    }
}

pub fn filling(count: usize, value_bytes: usize) -> impl Iterator<Item = TxnRequest> {
    let step = (1_000_000 / value_bytes).clamp(1, 1000);
    let one = move |index| {
        Op::RequestPut(put(nth(index), [nth(index), vec![b'.'; value_bytes].into()].concat()))
    };
    (0..count).step_by(step).map(move |first| txn((first..count.min(first + step)).map(one)))
}

pub async fn grant(channel: &Channel, ttl: i64) -> Result<i64, Failure> {
    channel.call(GRANT, &LeaseGrantRequest { ttl, id: 0 }).await.map(|it: LeaseResponse| it.id)
}

pub async fn hear(stream: &mut WatchStream) -> WatchResponse {
    soon(stream.next()).await.unwrap().unwrap()
}

/// A stream with one watcher.
pub async fn watching(channel: &Channel, request: WatchCreateRequest) -> WatchStream {
    let mut stream = channel.watch().await.unwrap();
    stream.ask(Verb::CreateRequest(request));
    let created = hear(&mut stream).await;
    assert!(created.created && !created.canceled, "{created:?}");
    stream
}

/// The responses to a transaction's ranges.
pub fn ranges(response: TxnResponse) -> Vec<RangeResponse> {
    let range = |it: ResponseOp| {
        if let Some(Response::ResponseRange(it)) = it.response { Some(it) } else { None }
    };
    response.responses.into_iter().filter_map(range).collect()
}

/// Runs a command with the first peer's data directory, and returns what it printed.
pub fn administer(cluster: &Cluster, arguments: &[&str]) -> String {
    let ran =
        cluster.command(arguments).arg("--data").arg(&cluster.peers[0].data).output().unwrap();
    assert!(ran.status.success(), "{ran:?}");
    String::from_utf8(ran.stdout).unwrap().trim().to_owned()
}

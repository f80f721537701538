use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use pulsetree::{Client, Item, Op, Range, Txn};
pub use pulsetree_testbed::real::processes::{Cluster, Peer, TOKEN, eventually, free_address};
use serde_json::Value;
use tokio::task::JoinSet;

pub const BINARY: &str = env!("CARGO_BIN_EXE_pulsetree");

pub async fn cluster(size: usize) -> Cluster {
    Cluster::start(BINARY, &vec![[].as_slice(); size]).await
}

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str, words: &str) {
        let error = &self.json()["error"];
        assert_eq!(
            (self.status, error["code"].as_str().unwrap_or_default()),
            (status, code),
            "{}",
            self.json()
        );
        assert!(error["message"].as_str().unwrap().contains(words), "{error}");
    }
}

/// One request, without the product's client. `request` is a method and a path.
pub fn http(peer: &Peer, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
    http_at(&peer.api, request, headers, body)
}

pub fn http_at(api: &str, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
    let (body, mut stream) = (body.as_ref(), TcpStream::connect(api).unwrap());
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let host = if headers.contains("Host:") { String::new() } else { format!("Host: {api}\r\n") };
    let head = format!(
        "{request} HTTP/1.1\r\n{host}Connection: close\r\nContent-Length: {}\r\n{headers}\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    let split = bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
    let head = String::from_utf8(bytes[..split].to_vec()).unwrap();
    Answer { status: head[9..12].parse().unwrap(), head, body: bytes[split + 4..].to_vec() }
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn assert_failure(&self, code: i32, words: &str) {
        assert!(self.code == code && self.err.contains(words), "{self:?}");
    }
}

pub fn run_with(mut command: Command, input: &[u8]) -> Ran {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command may end without reading its input.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: output.status.code().unwrap(), out, err }
}

/// Runs a command against one peer, with its data directory for the token.
pub fn run(cluster: &Cluster, peer: usize, arguments: &[&str]) -> Ran {
    let (mut command, peer) = (cluster.command(arguments), &cluster.peers[peer]);
    command.env("PULSETREE_API", &peer.api).env("PULSETREE_DATA", &peer.data);
    run_with(command, b"")
}

/// A cluster of one, made from a backup.
pub async fn restore(backup: &std::path::Path) -> Cluster {
    let mut restored = Cluster::empty(BINARY);
    restored.add(&[]);
    run(&restored, 0, &["restore", backup.to_str().unwrap(), "--name", "peer0"]).success();
    restored.peers[0].start();
    restored.await_steady().await;
    restored
}

/// Starts a peer that must refuse to run, for a reason with these words.
pub async fn assert_refuses(peer: &mut Peer, words: &str) {
    peer.start();
    assert!(matches!(peer.ended().await.code(), Some(2 | 3)));
    let log = peer.log();
    assert!(log.lines().last().unwrap().contains(words), "{log}");
}

/// Puts `key/0` and so on, each with its own number as its value.
pub async fn fill(client: &Client, count: usize) {
    for chunk in (0..count).collect::<Vec<_>>().chunks(500) {
        let puts = chunk.iter().map(|index| Op::put(format!("key/{index}"), index.to_string()));
        client.txn(&puts.fold(Txn::new(), Txn::then)).await.unwrap();
    }
}

pub async fn items(client: &Client, prefix: &str) -> Vec<Item> {
    let (mut next, mut items) = (Some(Range::prefix(prefix)), Vec::new());
    while let Some(range) = next {
        let page = client.range(&range).await.unwrap();
        next = range.next(&page);
        items.extend(page.items);
    }
    items
}

pub async fn assert_filled(client: &Client, count: usize) {
    let items = items(client, "key/").await;
    assert_eq!(items.len(), count);
    assert!(items.iter().all(|item| item.key[4..] == item.value));
}

/// Tasks that repeat a step until they are stopped.
#[derive(Default)]
pub struct Load {
    tasks: JoinSet<()>,
    stop: Arc<AtomicBool>,
    steps: Arc<AtomicU64>,
}

impl Load {
    /// The step returns whether it counts.
    pub fn spawn<F: Future<Output = bool> + Send>(
        &mut self,
        mut step: impl FnMut(u64) -> F + Send + 'static,
    ) {
        let (stop, steps) = (self.stop.clone(), self.steps.clone());
        self.tasks.spawn(async move {
            for turn in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                let counts = step(turn).await;
                steps.fetch_add(counts.into(), Ordering::Relaxed);
            }
        });
    }

    /// Waits for this many more steps.
    pub async fn advance(&mut self, count: u64) {
        let goal = self.steps.load(Ordering::Relaxed) + count;
        eventually("the load advances", async || {
            self.tasks.try_join_next().transpose().unwrap();
            (self.steps.load(Ordering::Relaxed) >= goal).then_some(())
        })
        .await;
    }

    /// Returns how many steps counted.
    pub async fn finish(self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.tasks.join_all().await;
        self.steps.load(Ordering::Relaxed)
    }
}

pub fn copy_files(from: &std::path::Path, to: &std::path::Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

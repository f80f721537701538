//! Real peers, each a process of its own, on loopback.

use std::ffi::OsStr;
use std::fs::{self, OpenOptions};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use pulsetree::{Client, Status};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::TempDir;

pub const TOKEN: &str = "a token for tests on loopback";
const TIMEOUT: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// An address that no other test uses. Its port is below those that the system hands out, and on
/// Linux, where all of 127/8 is loopback, each process has a host of its own.
pub fn free_address() -> SocketAddrV4 {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let [_, a, b, c] = std::process::id().to_be_bytes();
    let host = if cfg!(target_os = "linux") {
        Ipv4Addr::new(127, 64 | a, b, c)
    } else {
        Ipv4Addr::LOCALHOST
    };
    let addresses = std::iter::repeat_with(|| {
        SocketAddrV4::new(host, NEXT_PORT.fetch_add(1, Ordering::Relaxed))
    });
    addresses
        .take(100)
        .find(|address| std::net::TcpStream::connect(address).is_err())
        .expect("a free port")
}

/// Polls until `probe` gives something, and panics if it never does.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "waited in vain until {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Dropping it kills its peers and deletes their data.
pub struct Cluster {
    pub peers: Vec<Peer>,
    binary: PathBuf,
    directory: TempDir,
}

pub struct Peer {
    pub name: String,
    pub listen: String,
    pub api: String,
    pub data: PathBuf,
    /// Further arguments of `start`.
    pub arguments: Vec<String>,
    pub token: Option<String>,
    /// What its next start runs.
    pub binary: PathBuf,
    process: Option<Child>,
}

impl Cluster {
    pub fn empty(binary: impl AsRef<Path>) -> Self {
        let directory = tempfile::Builder::new()
            .prefix("pulsetree-test-")
            .tempdir()
            .expect("a temporary directory");
        Self { peers: Vec::new(), binary: binary.as_ref().to_owned(), directory }
    }

    /// Starts one peer for each list of arguments, and waits until they are steady.
    pub async fn start(binary: impl AsRef<Path>, peers: &[&[&str]]) -> Self {
        let mut cluster = Self::empty(binary);
        for arguments in peers.iter() {
            cluster.add(arguments).start();
        }
        cluster.await_steady().await;
        cluster
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Describes a peer, to be started, that joins through the first.
    pub fn add(&mut self, arguments: &[&str]) -> &mut Peer {
        let name = format!("peer{}", self.peers.len());
        let bootstrap =
            self.peers.first().into_iter().flat_map(|first| ["--bootstrap", &first.listen]);
        let arguments = bootstrap.chain(arguments.iter().copied()).map(str::to_owned).collect();
        self.peers.push(Peer {
            data: self.directory.path().join(&name),
            name,
            listen: free_address().to_string(),
            api: free_address().to_string(),
            arguments,
            token: Some(TOKEN.to_owned()),
            binary: self.binary.clone(),
            process: None,
        });
        self.peers.last_mut().expect("just pushed")
    }

    pub fn running(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.process.is_some())
    }

    /// A client that tries the running peers in turn.
    pub fn client(&self) -> Client {
        Client::new(self.running().map(|peer| &peer.api)).expect("some peer runs")
    }

    /// Waits until the running peers are one primary component, with one tree and nothing moving.
    pub async fn await_steady(&self) -> Vec<Status> {
        let count = self.running().count();
        eventually("the cluster is steady", async || {
            let mut statuses = Vec::new();
            for peer in self.running() {
                statuses.push(peer.operator().status().await.ok()?);
            }
            let is_steady = statuses.iter().all(|status| {
                status.primary
                    && !status.rebalancing
                    && status.transactions_waiting == 0
                    && status.peers.iter().filter(|peer| peer.connected).count() == count
                    && (&status.root, status.revision) == (&statuses[0].root, statuses[0].revision)
            });
            let edges: usize = statuses.iter().map(|status| status.children.len()).sum();
            (is_steady && edges + 1 == count).then_some(statuses)
        })
        .await
    }

    /// The index of the root, once the cluster is steady.
    pub async fn root(&self) -> usize {
        let root = self.await_steady().await.swap_remove(0).root;
        self.peers
            .iter()
            .rposition(|peer| Some(&peer.name) == root.as_ref())
            .expect("the root is ours")
    }

    /// The binary, with no settings from the environment.
    pub fn command(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = bare_command(&self.binary);
        command.args(arguments).current_dir(self.path());
        command
    }
}

pub(crate) fn bare_command(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PULSETREE_"))
    {
        command.env_remove(name);
    }
    command
}

impl Peer {
    pub fn start(&mut self) {
        self.start_with(bare_command(&self.binary));
    }

    /// Starts it from a shell, after `prelude`.
    pub fn start_after(&mut self, prelude: &str) {
        let mut shell = bare_command(Path::new("sh"));
        shell.args(["-c", &format!("{prelude}; exec \"$0\" \"$@\"")]).arg(&self.binary);
        self.start_with(shell);
    }

    fn start_with(&mut self, mut command: Command) {
        assert!(self.process.is_none(), "{} is running", self.name);
        let log =
            OpenOptions::new().create(true).append(true).open(self.log_path()).expect("a log file");
        command.args([
            "start",
            "--stop-with-stdin",
            "--name",
            &self.name,
            "--listen",
            &self.listen,
            "--api",
            &self.api,
        ]);
        command.arg("--data").arg(&self.data).args(&self.arguments);
        command.envs(self.token.iter().map(|token| ("PULSETREE_TOKEN", token)));
        self.process = Some(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(log)
                .spawn()
                .expect("the binary runs"),
        );
    }

    pub fn client(&self) -> Client {
        Client::new([&self.api]).expect("a valid address")
    }

    /// A client with full access, through the data directory. The first release leaves nothing there for that.
    pub fn operator(&self) -> Client {
        let credential = fs::read(self.data.join("local.credential"));
        credential.map_or_else(
            |_| self.client(),
            |it| Client::from_credential(it).expect("the peer wrote it"),
        )
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("it is running").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().expect("it is running")), signal)
            .expect("it is ours");
    }

    /// With SIGSTOP. Returns once all its threads have stopped, which the signal alone does not ensure.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let pid = Pid::from_child(self.process.as_ref().expect("it is running"));
        let report = waitpid(Some(pid), WaitOptions::UNTRACED).expect("it is ours");
        assert!(report.is_some_and(|(_, status)| status.stopped()), "{} ended", self.name);
    }

    /// Delays each flush of its store, until the result is dropped. It needs strace, and root.
    pub async fn delay_store(&self, delay: Duration) -> Tracer {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("it is running");
        let read = |thread: &Path, file| fs::read_to_string(thread.join(file)).unwrap_or_default();
        let thread = threads.flatten().map(|it| it.path()).find(|it| read(it, "comm") == "store\n");
        let thread = thread.expect("it has started");
        let mut strace = Command::new("strace");
        strace.args(["-qq", "-o", "/dev/null", "-e", "trace=fdatasync", "-e"]);
        strace.arg(format!("inject=fdatasync:delay_enter={}", delay.as_micros()));
        let tracer =
            Tracer(strace.arg("-p").args(thread.file_name()).spawn().expect("strace runs"));
        let is_traced =
            async || (!read(&thread, "status").contains("TracerPid:\t0\n")).then_some(());
        eventually("strace has attached", is_traced).await;
        tracer
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).expect("it is ours");
        }
    }

    /// With SIGTERM.
    pub async fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.ended().await
    }

    pub async fn ended(&mut self) -> ExitStatus {
        let process = self.process.as_mut().expect("it was started");
        let status =
            eventually("the peer ends", async || process.try_wait().expect("it is ours")).await;
        self.process = None;
        status
    }

    fn log_path(&self) -> PathBuf {
        self.data.with_file_name(format!("{}-{}.log", self.name, self.api.replace(':', "-")))
    }

    /// All that it has written to stderr.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    /// A figure from Linux's `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> Option<u64> {
        crate::real::usage::memory(self.pid(), field)
    }

    /// The size of the files in its data directory.
    pub fn disk_bytes(&self) -> u64 {
        let entries = fs::read_dir(&self.data).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum()
    }
}

pub struct Tracer(Child);

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.name, self.log());
        }
    }
}

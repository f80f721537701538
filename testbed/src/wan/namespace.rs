//! Doing things inside a network namespace.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::{Result, cannot};

#[derive(Clone, Debug)]
pub(super) struct Namespace(PathBuf);

impl Namespace {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn name(&self) -> &str {
        self.0.file_name().and_then(|name| name.to_str()).expect("names are checked")
    }

    /// Runs `work` on a thread that has entered the namespace. The sockets, devices, threads and
    /// processes that it makes belong to the namespace for good.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let inside = || {
            let kind = Some(LinkNameSpaceType::Network);
            File::open(&self.0)
                .and_then(|file| Ok(move_into_link_name_space(file.as_fd(), kind)?))
                .map_err(cannot(format!("enter {}", self.name())))?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn run(&self, words: &[&str], input: &str) -> Result<String> {
        self.enter(|| run(words, input))
    }

    /// Runs `ip` commands, one on each line.
    pub fn ip(&self, script: &str) -> Result<()> {
        self.run(&["ip", "-batch", "-"], script).map(drop)
    }

    pub fn nft(&self, script: &str) -> Result<()> {
        self.run(&["nft", "-f", "-"], script).map(drop)
    }

    /// Sets the namespace's own settings, by their paths under `/proc/sys/net`.
    pub fn set(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(path, value)| {
                std::fs::write(format!("/proc/sys/net/{path}"), value)
                    .map_err(cannot(format!("set {path}")))
            })
        })
    }

    pub fn runtime(&self) -> Result<HostRuntime> {
        self.enter(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.map_err(cannot("start a runtime"))?;
            let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel::<()>());
            std::thread::spawn(move || runtime.block_on(stopped));
            Ok(HostRuntime { handle, _stop: stop })
        })
    }
}

/// Runs a program, without a shell, and returns what it printed.
pub(super) fn run(words: &[&str], input: &str) -> Result<String> {
    let action = format!("run `{}`", words.join(" "));
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .map_err(|error| format!("{error}; the testbed needs iproute2 and nftables"))
        .map_err(cannot(&action))?;
    // If it stops reading, its own complaint says more than the broken pipe.
    let _ = child.stdin.take().expect("it is piped").write_all(input.as_bytes());
    let output = child.wait_with_output().map_err(cannot(&action))?;
    if !output.status.success() {
        return Err(cannot(action)(String::from_utf8_lossy(&output.stderr).trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A thread with a tokio runtime on one host, for that host's clients.
pub struct HostRuntime {
    handle: Handle,
    _stop: oneshot::Sender<()>,
}

/// Work that a [`HostRuntime`] is doing.
pub struct Task<T>(mpsc::Receiver<T>);

impl HostRuntime {
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let (sender, receiver) = mpsc::channel();
        self.handle.spawn(async move { sender.send(work.await) });
        Task(receiver)
    }
}

impl<T> Task<T> {
    pub fn wait(self) -> T {
        self.0.recv().expect("the task neither panicked nor outlived its runtime")
    }
}

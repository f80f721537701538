//! The testbed's own commands, and that they leave nothing behind.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Dropping it takes the testbed down.
struct Named(String);

impl Named {
    fn new() -> Self {
        Self(format!("test-{:08x}", fastrand::u32(..)))
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let program = Path::new(BINARY).with_file_name("pulsetree-testbed");
        assert!(program.is_file(), "run `cargo build --workspace` first");
        let mut command = Command::new(program);
        command.arg("wan").args(arguments).args(["--name", &self.0]);
        command
    }

    fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    fn spawn(&self, topology: &str) -> Child {
        self.command(&["up"]).arg(shipped(topology)).stdout(Stdio::piped()).spawn().unwrap()
    }

    fn up(&self) -> Child {
        let mut owner = self.spawn("three-sites");
        let mut lines = BufReader::new(owner.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("Up.")));
        owner
    }

    fn await_status(&self, words: &[&str]) {
        let probe = || {
            let text = String::from_utf8(self.run(&["status"]).stdout).unwrap();
            ensure(words.iter().all(|words| text.contains(words)), || text.clone())
        };
        until(&format!("the status has {words:?}"), probe).unwrap();
    }

    /// The entries of `directory` that bear its name, or whose `file` does.
    fn traces(&self, directory: impl AsRef<Path>, file: &str) -> Vec<PathBuf> {
        let entries = directory.as_ref().read_dir().into_iter().flatten().flatten();
        let is_ours = |path: &PathBuf| {
            let inside = std::fs::read(path.join(file)).unwrap_or_default();
            format!("{path:?}{}", String::from_utf8_lossy(&inside)).contains(&self.0)
        };
        entries.map(|entry| entry.path()).filter(is_ours).collect()
    }

    fn namespaces(&self) -> Vec<PathBuf> {
        self.traces("/run/netns", "")
    }

    #[track_caller]
    fn assert_gone(&self) {
        let files = self.traces(std::env::temp_dir(), "");
        let left = [self.namespaces(), files, self.traces("/proc", "cmdline")].concat();
        assert!(left.is_empty(), "{left:?}");
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.run(&["down"]);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_testbed_is_inspected_partitioned_healed_and_taken_down() {
    let testbed = Named::new();
    let mut owner = testbed.up();
    assert!(!testbed.spawn("lan").wait().unwrap().success(), "the name is taken");
    assert!(!testbed.run(&["partition", "nobody"]).status.success());
    assert!(testbed.run(&["partition", "c"]).status.success());
    testbed.await_status(&["not primary, weight 1/3", "weight 2/3", "cuts: a>c b>c c>a c>b"]);
    assert!(testbed.run(&["heal"]).status.success());
    testbed.await_status(&["weight 3/3", "cuts: none"]);
    assert!(testbed.run(&["down"]).status.success());
    owner.wait().unwrap();
    testbed.assert_gone();
}

#[test]
#[ignore = "needs root"]
fn down_cleans_up_after_sigkill() {
    let testbed = Named::new();
    let mut owner = testbed.up();
    owner.kill().and_then(|()| owner.wait()).unwrap();
    assert_eq!(testbed.namespaces().len(), 4);
    assert!(testbed.run(&["down"]).status.success());
    testbed.assert_gone();
}

#[test]
#[ignore = "needs root"]
fn an_interruption_or_a_failure_halfway_leaves_nothing() {
    let testbed = Named::new();
    let mut owner = testbed.spawn("homes");
    until("it has begun", || ensure(!testbed.namespaces().is_empty(), String::new)).unwrap();
    kill_process(Pid::from_child(&owner), Signal::INT).unwrap();
    assert!(!owner.wait().unwrap().success());
    testbed.assert_gone();

    let lan = shipped("lan");
    let failed = testbed.run(&["up", lan.to_str().unwrap(), "--binary", "/bin/false"]);
    assert!(String::from_utf8_lossy(&failed.stderr).contains("it ended"), "{failed:?}");
    testbed.assert_gone();
}

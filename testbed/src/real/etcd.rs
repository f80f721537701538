//! A real etcd cluster on loopback, to compare with.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use pulsetree::etcd_proto::RangeRequest;
use tempfile::TempDir;

use crate::real::grpc::Channel;
use crate::real::processes::{eventually, free_address};

/// Dropping it kills its members and deletes their data.
pub struct Etcd {
    members: Vec<Member>,
    binary: PathBuf,
    arguments: Vec<String>,
    directory: TempDir,
}

struct Member {
    name: String,
    api: String,
    peer_url: String,
    process: Option<Child>,
}

impl Etcd {
    /// Returns once every member serves. Beyond `arguments`, the settings are etcd's defaults.
    pub async fn start(binary: &Path, count: usize, arguments: &[&str]) -> io::Result<Self> {
        let member = |index| Member {
            name: format!("member{index}"),
            api: free_address().to_string(),
            peer_url: format!("http://{}", free_address()),
            process: None,
        };
        let mut etcd = Self {
            members: (0..count).map(member).collect(),
            binary: std::path::absolute(binary)?,
            arguments: arguments.iter().map(|&word| word.to_owned()).collect(),
            directory: tempfile::Builder::new().prefix("pulsetree-etcd-").tempdir()?,
        };
        etcd.start_all().await.map(|()| etcd)
    }

    /// Starts those that are not running.
    pub(crate) async fn start_all(&mut self) -> io::Result<()> {
        let all: Vec<_> =
            self.members.iter().map(|it| format!("{}={}", it.name, it.peer_url)).collect();
        for Member { name, api, peer_url, process } in
            self.members.iter_mut().filter(|it| it.process.is_none())
        {
            let (mut command, url) = (Command::new(&self.binary), format!("http://{api}"));
            command.args(["--name", name, "--initial-cluster", &all.join(",")]);
            command.args([
                "--listen-peer-urls",
                peer_url,
                "--initial-advertise-peer-urls",
                peer_url,
            ]);
            command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            command.args(&self.arguments).current_dir(self.directory.path());
            *process = Some(command.stdin(Stdio::null()).stderr(Stdio::null()).spawn()?);
        }
        for address in self.addresses() {
            let read = RangeRequest { key: "any".into(), ..Default::default() };
            let serves =
                async || Channel::connect(&address).await.ok()?.range(read.clone()).await.ok();
            eventually("etcd serves", serves).await;
        }
        Ok(())
    }

    pub fn addresses(&self) -> Vec<String> {
        self.members.iter().map(|member| member.api.clone()).collect()
    }

    pub fn pids(&self) -> Vec<u32> {
        self.members.iter().flat_map(|member| &member.process).map(Child::id).collect()
    }

    /// With SIGKILL.
    pub(crate) fn kill(&mut self, member: usize) {
        if let Some(mut process) = self.members[member].process.take() {
            process.kill().and_then(|()| process.wait()).expect("it is ours");
        }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        for member in 0..self.members.len() {
            self.kill(member);
        }
    }
}

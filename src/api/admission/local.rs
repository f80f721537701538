//! The credential that a running peer leaves in its data directory, for the commands on its machine.
//!
//! Whoever can read that directory has the cluster token anyway. The secret is new with each start, and
//! holds only at this peer.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::client::credential::Credential;
use crate::client::trust::Trust;

pub(crate) const LOCAL_CREDENTIAL: &str = "local.credential";

pub(super) struct LocalFile {
    directory: PathBuf,
    endpoint: String,
}

impl LocalFile {
    pub fn new(directory: &Path, endpoint: String) -> Self {
        Self { directory: directory.to_owned(), endpoint }
    }

    pub fn write(&self, token: &str, trust: Trust) {
        let credential = Credential {
            token: token.to_owned(),
            user: String::new(),
            endpoints: vec![self.endpoint.clone()],
            trust,
            space: None,
        };
        let write = || -> io::Result<()> {
            let path = self.directory.join(LOCAL_CREDENTIAL);
            let new = path.with_extension("new");
            writeln!(
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&new)?,
                "{}",
                credential.reveal()
            )?;
            std::fs::rename(new, path)
        };
        if let Err(error) = write() {
            tracing::warn!(
                "cannot write {LOCAL_CREDENTIAL}, so the commands here need their own settings: {error}"
            );
            self.remove();
        }
    }

    fn remove(&self) {
        let _ = std::fs::remove_file(self.directory.join(LOCAL_CREDENTIAL));
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        self.remove();
    }
}

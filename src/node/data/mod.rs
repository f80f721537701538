//! The data directory. `disks` has the threads that write to its files while the peer runs.

mod directory;
mod error;
mod files;
mod quota;
mod space_files;

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use pulsetree_overlay::net::Token;

pub(super) use directory::Directory;
pub(crate) use error::DataError;
pub(super) use error::REJOIN;
pub(super) use files::{Files, Membership};
pub(crate) use quota::Quota;
pub(super) use space_files::{Label, space_directories};

const LOCK: &str = "lock";
const LOG: &str = "log.redb";
const OFFLINE: &str = "offline.redb";
const SPACES: &str = "spaces";
const STORE: &str = "store.redb";
const SUMS: &str = "store.sums";
const WAL: &str = "log.tail";
const TOKEN: &str = "token";
const TOKEN_NEW: &str = "token.new";

fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// The token that a peer left in its data directory.
pub(crate) fn read_token(directory: &Path) -> Option<Token> {
    Token::new(&fs::read_to_string(directory.join(TOKEN)).ok()?)
}

/// Whether some process has the directory's lock. This looks at Linux's list of locks, since trying to
/// take the lock could keep a peer from starting.
pub(crate) fn is_in_use(directory: &Path) -> bool {
    let Ok(inode) = directory.join(LOCK).metadata().map(|it| format!(":{} ", it.ino())) else {
        return false;
    };
    fs::read_to_string("/proc/locks").map_or(true, |locks| locks.contains(&inode))
}

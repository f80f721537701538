//! Why a data directory cannot be used, and what the operator can do about it.

use std::io;
use std::path::PathBuf;

use pulsetree_overlay::ClusterId;
use pulsetree_storage::disk::DiskError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DataError {
    #[error(
        "the data directory {0:?} is locked by another pulsetree; stop that one, or choose another with --data"
    )]
    Locked(PathBuf),
    #[error("cannot use {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("cannot use {0:?}: {1}{advice}", advice = advice(.1))]
    Disk(PathBuf, DiskError),
    #[error(
        "the data directory {0:?} is older than this peer's part in the cluster: it was put back from a copy, is a clone, or has lost a file. {REJOIN}"
    )]
    Outdated(PathBuf),
    #[error(
        "the data directory {0:?} was empty, so this peer founded a second cluster; but the older cluster {1} has the same token, and misses a peer at this address. If a volume is not mounted, mount it. If the data is lost, start once with --rejoin, --bootstrap and the token that `pulsetree invite` prints on one of its peers; what was written here is then set aside. To go on as a separate cluster, run `pulsetree recover`"
    )]
    SecondCluster(PathBuf, ClusterId),
    #[error(
        "cannot use {0:?}: {1}. Move it away to start without it; tentative transactions that no other peer has are lost with it"
    )]
    Offline(PathBuf, DiskError),
    #[error("{0:?} has the files of one space, and is not the data directory of a peer")]
    OfSpace(PathBuf),
}

pub(in crate::node) const REJOIN: &str = "Start it once with --rejoin and --bootstrap to set the directory aside and copy the data from the other peers";

fn advice(error: &DiskError) -> String {
    match error {
        DiskError::Io(_) => {
            ". Nothing acknowledged is lost: mend the disk and start the peer again".to_owned()
        }
        DiskError::Damaged(_) => format!(". {REJOIN}"),
        DiskError::Format(_) => String::new(),
    }
}

pub(super) fn offline_error(path: PathBuf, error: DiskError) -> DataError {
    if let DiskError::Damaged(_) = error {
        DataError::Offline(path, error)
    } else {
        DataError::Disk(path, error)
    }
}

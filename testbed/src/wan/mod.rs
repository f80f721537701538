//! Real peers in Linux network namespaces, joined by links with delay, loss and NAT. It needs root.
//!
//! A [`Topology`] describes hosts and links. A [`Network`] makes a namespace for each host, one for
//! each NAT, and one for the router that they all hang from. None has an interface in the machine's
//! own namespace, so no packet can leave. A [`Testbed`] runs a peer on each host; its clients are
//! threads that have entered the peers' namespaces, so their requests do not cross the links.

mod command;
mod cut_off;
mod etcd;
mod faults;
mod json;
mod layout;
mod measure;
mod namespace;
mod network;
mod probe;
mod relay;
mod router;
mod scope;
mod testbed;
mod topology;

use std::time::{Duration, Instant};

pub use command::Command;
pub use namespace::{HostRuntime, Task};
pub use network::Network;
pub(crate) use testbed::API;
pub use testbed::{Testbed, cross_slot_transaction};
pub use topology::Topology;

const TIMEOUT: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A topology or an argument is wrong.
    #[error("{0}")]
    Input(String),
    /// The machine refused something.
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: String },
    /// The peers or the links did not do what they should.
    #[error("{0}")]
    Check(String),
    #[error("a request failed: {0}")]
    Request(#[from] pulsetree::Error),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// For `map_err`.
fn cannot<E: std::fmt::Display>(action: impl Into<String>) -> impl FnOnce(E) -> Error {
    |cause| Error::System { action: action.into(), cause: cause.to_string() }
}

/// Polls until `probe` succeeds. If it never does, the error has its last complaint.
pub fn until<T>(what: &str, mut probe: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match probe() {
            Err(Error::Check(_) | Error::Request(_)) if started.elapsed() < TIMEOUT => {
                std::thread::sleep(POLL_INTERVAL);
            }
            Err(last @ (Error::Check(_) | Error::Request(_))) => {
                return Err(Error::Check(format!("waited in vain until {what}: {last}")));
            }
            outcome => return outcome,
        }
    }
}

/// An [`Error::Check`] unless `holds`.
pub fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Check(complaint())) }
}

fn median(mut samples: Vec<Duration>) -> Option<Duration> {
    samples.sort();
    samples.get(samples.len() / 2).copied()
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

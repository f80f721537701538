use std::path::{Path, PathBuf};

use pulsetree::{PeerStatus, Status};
pub use pulsetree_testbed::wan::{Network, Testbed, Topology, ensure, until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_pulsetree");

pub fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("testbed/topologies/{name}.toml"))
}

pub fn up_shipped(name: &str) -> Testbed {
    Testbed::up(Topology::read(&shipped(name)).unwrap(), BINARY).unwrap()
}

/// With 20 ms between any two of `hosts`, which are inline tables.
pub fn topology(hosts: &str) -> Topology {
    Topology::parse(format!("default = {{ round_trip_ms = 20 }}\nhost = [{hosts}]")).unwrap()
}

pub fn up(hosts: &str) -> Testbed {
    Testbed::up(topology(hosts), BINARY).unwrap()
}

pub fn all_commit(testbed: &Testbed) {
    for name in testbed.names().iter() {
        testbed.commit(name).unwrap();
    }
}

/// Waits until the statuses of the running peers are as `holds` wants.
pub fn await_statuses(testbed: &Testbed, what: &str, holds: impl Fn(&[Status]) -> bool) {
    let probe = || {
        let statuses = testbed.statuses()?;
        ensure(holds(&statuses), || format!("{statuses:?}"))
    };
    until(what, probe).unwrap();
}

pub fn member<'a>(status: &'a Status, name: &str) -> &'a PeerStatus {
    status.peers.iter().find(|peer| peer.name == name).unwrap()
}

/// The transport of the direct link between two peers, if they have one.
pub fn link(testbed: &Testbed, from: &str, to: &str) -> Option<String> {
    member(&testbed.status(from).unwrap(), to).link.clone()
}

pub fn await_link(testbed: &Testbed, from: &str, to: &str, transport: &str) {
    let probe = || {
        let found = link(testbed, from, to);
        ensure(found.as_deref() == Some(transport), || format!("the link is {found:?}"))
    };
    until(&format!("{from} has a {transport} link to {to}"), probe).unwrap();
}

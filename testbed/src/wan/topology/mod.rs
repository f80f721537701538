//! Hosts, and the links between them.

mod file;

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::{Error, Result};

const FILE_BYTES_MAX: u64 = 1 << 20;
/// What a link with a bandwidth may queue, beyond what is in flight.
const QUEUE_TIME: Duration = Duration::from_millis(100);
const PACKET_BITS: f64 = 1500.0 * 8.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    /// The TOML, in UTF-8 with plain line ends.
    pub(super) source: String,
    pub(super) hosts: Vec<Host>,
    /// For each uplink, the first host on it. An uplink joins a host, or a NAT, to the router.
    pub(super) uplinks: Vec<usize>,
    pub(super) shapes: Vec<Shape>,
    /// For each pair of uplinks, an index into `shapes`, unless there is no link.
    pub(super) links: Vec<Vec<Option<usize>>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Host {
    pub name: String,
    pub site: Option<String>,
    pub uplink: usize,
    pub nat: Nat,
    pub ip: Families,
    pub blocked: Option<Protocol>,
    pub arguments: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Nat {
    #[default]
    None,
    /// Keeps source ports, and drops what was not asked for.
    Cone,
    /// Takes a random source port for each destination.
    Symmetric,
    /// A cone that forwards the peers' port to its first host.
    Forwarded,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Families {
    #[default]
    V4,
    V6,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Protocol {
    Tcp,
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    V4,
    V6,
}

impl Families {
    pub fn iter(self) -> impl Iterator<Item = Family> {
        let (v4, v6) = (self != Self::V6, self != Self::V4);
        [v4.then_some(Family::V4), v6.then_some(Family::V6)].into_iter().flatten()
    }

    pub fn shared_with(self, other: Self) -> Option<Family> {
        self.iter().find(|&family| other.iter().any(|theirs| theirs == family))
    }
}

/// What a link does to packets, in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Shape {
    pub delay: Duration,
    /// The delay varies evenly by up to this much either way. Packets keep their order.
    pub jitter: Duration,
    /// From 0 to 1.
    pub loss: f64,
    pub bits_per_second: Option<f64>,
}

impl Shape {
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// How many packets it holds, those in flight included, before it drops more.
    pub fn packets_max(&self) -> usize {
        let held = (self.delay + self.jitter + QUEUE_TIME).as_secs_f64();
        self.bits_per_second
            .map_or(20_000, |rate| ((rate * held / PACKET_BITS) as usize).clamp(64, 20_000))
    }
}

impl Topology {
    /// Reads a TOML file in UTF-8 or UTF-16.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| {
                use std::io::Read;
                file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)
            })
            .map_err(super::cannot(format!("read {path:?}")))?;
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err(Error::Input(format!("{path:?} is over 1 MiB, too large for a topology")));
        }
        Self::parse(bytes).map_err(|error| Error::Input(format!("{path:?}, {error}")))
    }

    pub fn parse(toml: impl AsRef<[u8]>) -> Result<Self> {
        file::parse(toml.as_ref())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.hosts.iter().map(|host| host.name.as_str())
    }

    pub(super) fn index(&self, name: &str) -> Result<usize> {
        self.names()
            .position(|ours| ours == name)
            .ok_or_else(|| Error::Input(format!("the topology has no host {name:?}")))
    }

    /// The first host on each uplink.
    pub(super) fn heads(&self) -> impl Iterator<Item = &Host> {
        self.uplinks.iter().map(|&host| &self.hosts[host])
    }

    /// Every link, once in each direction: the uplinks at its ends, and an index into `shapes`.
    pub(super) fn directed_links(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        self.links.iter().enumerate().flat_map(|(from, row)| {
            row.iter().enumerate().filter_map(move |(to, shape)| Some((from, to, (*shape)?)))
        })
    }

    /// The earliest host that `joiner` can dial, and by which family.
    pub(super) fn introducer(&self, joiner: usize) -> Option<(usize, Family)> {
        let ours = &self.hosts[joiner];
        self.hosts[..joiner].iter().enumerate().find_map(|(index, theirs)| {
            let is_open = match theirs.nat {
                Nat::None => true,
                Nat::Forwarded => self.uplinks[theirs.uplink] == index,
                Nat::Cone | Nat::Symmetric => false,
            };
            let is_linked = self.links[ours.uplink][theirs.uplink].is_some();
            let is_reachable = ours.uplink == theirs.uplink || (is_open && is_linked);
            Some((index, ours.ip.shared_with(theirs.ip).filter(|_| is_reachable)?))
        })
    }
}

#[cfg(test)]
mod tests;

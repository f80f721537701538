//! The namespaces of a topology, and the processes that run in them.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use super::layout::{self, FIRST, PEER_PORT, PROBE_PORT, ROUTER, prefixed};
use super::namespace::{HostRuntime, Namespace};
use super::router::{Router, Shaper, Shaping};
use super::scope::{Owner, Scope};
use super::topology::{Family, Host, Nat, Protocol, Topology};
use super::{Result, cannot};
use crate::real::processes::bare_command;

/// Each host's name in the hosts file ends in this.
pub(super) const DOMAIN: &str = ".test";
/// A host's only interface, or a NAT's outer one.
const OUTWARD: &str = "eth0";
/// Packets as large as on a real wire, so that loss and byte counts are those of one.
const UNBATCHED: &str = "gso_max_segs 1";
const LOG_LINES_SHOWN: usize = 60;
/// Gives a process the testbed's names in place of the machine's. `ip netns exec` has made its
/// mounts private.
const PRELUDE: &str = r#"for file in hosts resolv.conf; do
    if [ -e "/etc/$file" ]; then mount --bind "$0/$file" "/etc/$file" || exit; fi
done
exec "$@""#;

/// Dropping it removes its namespaces, its processes and its files.
pub struct Network {
    pub(super) topology: Topology,
    pub(super) shaping: Shaping,
    /// For each uplink, the last part of its present address.
    lasts: Vec<u8>,
    owner: Owner,
}

pub(super) fn host_part(name: &str) -> String {
    format!("host.{name}")
}

/// The namespace that has the public address of the uplink which `head` is the first host on.
fn outer_part(head: &Host) -> String {
    if head.nat == Nat::None { host_part(&head.name) } else { format!("nat.{}", head.name) }
}

impl Network {
    /// Under a random name, with netem if the kernel has it.
    pub fn up(topology: Topology) -> Result<Self> {
        Self::up_with(topology, None, None)
    }

    pub(super) fn up_with(
        topology: Topology,
        name: Option<&str>,
        shaper: Option<Shaper>,
    ) -> Result<Self> {
        let (owner, lasts) = (Scope::create(name)?, vec![FIRST; topology.uplinks.len()]);
        let mut network = Self { topology, shaping: Shaping::Needless, lasts, owner };
        let router = network.add_namespace(Router::PART, true)?;
        for head in network.topology.heads() {
            network.add_uplink(&router, head)?;
        }
        for (index, host) in network.topology.hosts.iter().enumerate() {
            network.add_host(index, host)?;
        }
        network.shaping = network.router().start(&network.topology, shaper)?;
        network.scope().write("resolv.conf", "nameserver 127.0.0.1\n")?;
        network.publish_names().map(|()| network)
    }

    fn add_namespace(&self, part: &str, forwards: bool) -> Result<Namespace> {
        let namespace = self.scope().add_namespace(part)?;
        let forwards = if forwards { "1" } else { "0" };
        namespace.set(&[
            ("ipv4/ip_forward", forwards),
            ("ipv6/conf/all/forwarding", forwards),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv6/conf/default/accept_dad", "0"),
        ])?;
        namespace.ip("link set dev lo up").map(|()| namespace)
    }

    fn add_uplink(&self, router: &Namespace, head: &Host) -> Result<()> {
        let outer = self.add_namespace(&outer_part(head), head.nat != Nat::None)?;
        let device = layout::interface(head.uplink);
        let mut script = cable(&device, &outer);
        for family in head.ip.iter() {
            let address = prefixed(layout::public(family, head.uplink, ROUTER));
            script += &format!("address add {address} dev {device}\n");
        }
        router.ip(&script)?;
        outer.ip(&self.attachment(head))?;
        if head.nat == Nat::None {
            return Ok(());
        }
        outer.ip(&format!(
            "link add name home type bridge mcast_snooping 0
             address add {} dev home
             link set dev home up",
            prefixed(layout::private(head.uplink, ROUTER))
        ))?;
        let first = layout::private_host(head.uplink, self.topology.uplinks[head.uplink]);
        outer.nft(&nat_rules(head.nat, first))
    }

    fn add_host(&self, index: usize, host: &Host) -> Result<()> {
        if host.nat != Nat::None {
            let inner = self.add_namespace(&host_part(&host.name), false)?;
            let device = format!("host{index}");
            let script = format!("{}link set dev {device} master home", cable(&device, &inner));
            self.outer(host.uplink).ip(&script)?;
            let [own, nat] =
                [layout::private_host(host.uplink, index), layout::private(host.uplink, ROUTER)];
            inner.ip(&attach(own, nat))?;
        }
        let Some(blocked) = host.blocked else { return Ok(()) };
        let protocol = if blocked == Protocol::Tcp { "tcp" } else { "udp" };
        // Outgoing packets are dropped further on, because the host's own filter would tell the sender.
        self.host(&host.name)?.nft(&format!(
            "table inet firewall {{ chain input {{
                type filter hook input priority 0
                udp dport {PROBE_PORT} accept
                iifname {OUTWARD} meta l4proto {protocol} drop
            }}; }}"
        ))?;
        let (next, sender) = match host.nat {
            Nat::None => {
                let device = layout::interface(host.uplink);
                (self.scope().namespace(Router::PART), format!("iifname {device}"))
            }
            _ => {
                let address = layout::private_host(host.uplink, index);
                (self.outer(host.uplink), format!("ip saddr {address}"))
            }
        };
        next.nft(&format!(
            "table inet firewall {{ chain forward {{
                type filter hook forward priority 0
                {sender} meta l4proto {protocol} th dport != {PROBE_PORT} drop
            }}; }}"
        ))
    }

    /// Gives an uplink its present addresses.
    fn attachment(&self, head: &Host) -> String {
        let one = |family| {
            attach(self.public(head.uplink, family), layout::public(family, head.uplink, ROUTER))
        };
        head.ip.iter().map(one).collect()
    }

    fn publish_names(&self) -> Result<()> {
        let mut lines = "127.0.0.1 localhost\n".to_owned();
        for host in &self.topology.hosts {
            for family in host.ip.iter() {
                lines += &format!("{} {}{DOMAIN}\n", self.public(host.uplink, family), host.name);
            }
        }
        self.scope().write("hosts", lines)
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.owner.scope
    }

    fn router(&self) -> Router {
        Router::of(self.scope())
    }

    pub(super) fn outer(&self, uplink: usize) -> Namespace {
        self.scope().namespace(&outer_part(&self.topology.hosts[self.topology.uplinks[uplink]]))
    }

    fn host(&self, name: &str) -> Result<Namespace> {
        self.topology.index(name).map(|_| self.scope().namespace(&host_part(name)))
    }

    pub(super) fn public(&self, uplink: usize, family: Family) -> IpAddr {
        layout::public(family, uplink, self.lasts[uplink])
    }

    /// The address by which the outside knows a host: its own, or its NAT's.
    pub fn address(&self, name: &str) -> Result<IpAddr> {
        let host = &self.topology.hosts[self.topology.index(name)?];
        Ok(self.public(host.uplink, host.ip.iter().next().expect("a host has a family")))
    }

    /// Gives a host new public addresses, or its NAT, which then forgets its connections.
    pub fn change_address(&mut self, name: &str) -> Result<()> {
        let host = &self.topology.hosts[self.topology.index(name)?];
        let last = &mut self.lasts[host.uplink];
        *last = if *last == 254 { FIRST } else { *last + 1 };
        let flush = format!("address flush dev {OUTWARD} scope global\n");
        self.outer(host.uplink).ip(&(flush + &self.attachment(host)))?;
        self.publish_names()
    }

    /// Cuts the hosts of `side` off from the rest, on top of any earlier cuts.
    pub fn partition(&self, side: &[&str]) -> Result<()> {
        self.router().partition(&self.topology, side)
    }

    /// Drops every packet from the hosts `from` to the hosts `to`, but none that goes back.
    pub fn cut(&self, from: &[&str], to: &[&str]) -> Result<()> {
        self.router().cut(&self.topology, from, to)
    }

    /// The same, for only the packets of over `bytes_max`. No ICMP message tells the sender.
    pub fn drop_large(&self, from: &[&str], to: &[&str], bytes_max: u16) -> Result<()> {
        self.router().drop_large(&self.topology, from, to, bytes_max)
    }

    pub fn heal(&self) -> Result<()> {
        self.router().heal()
    }

    /// As `ip netns` knows it.
    pub fn namespace(&self, host: &str) -> Result<String> {
        self.host(host).map(|namespace| namespace.name().to_owned())
    }

    pub fn runtime(&self, host: &str) -> Result<HostRuntime> {
        self.host(host)?.runtime()
    }

    /// The bytes that each host's interface has received and sent, headers included.
    pub(super) fn traffic(&self) -> Result<BTreeMap<&str, Traffic>> {
        let read = || {
            let table = fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
            let row = table.lines().find_map(|row| row.trim().strip_prefix(OUTWARD));
            let fields = row.unwrap_or_default().split([':', ' ']);
            match fields.filter_map(|field| field.parse().ok()).collect::<Vec<_>>()[..] {
                [received, _, _, _, _, _, _, _, sent, ..] => Ok(Traffic { received, sent }),
                _ => Err(cannot("read an interface's counters")("it is not listed")),
            }
        };
        self.topology.names().map(|name| Ok((name, self.host(name)?.enter(read)?))).collect()
    }

    /// Where a host's processes keep their data.
    pub(super) fn data(&self, host: &str) -> PathBuf {
        self.scope().directory().join(format!("{host}.data"))
    }

    pub(super) fn log(&self, host: &str) -> PathBuf {
        self.scope().directory().join(format!("{host}.log"))
    }

    pub(super) fn show_logs(&self) {
        for name in self.topology.names() {
            let Ok(log) = std::fs::read_to_string(self.log(name)) else { continue };
            let earlier = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
            eprintln!("--- the end of the log of {name}");
            for line in log.lines().skip(earlier) {
                eprintln!("{line}");
            }
        }
    }

    /// Starts a program on a host, with its errors going to the host's log.
    pub fn spawn(
        &self,
        host: &str,
        program: &Path,
        add_arguments: impl FnOnce(&mut std::process::Command),
    ) -> Result<Child> {
        let log = OpenOptions::new().create(true).append(true).open(self.log(host));
        let mut command = bare_command(Path::new("ip"));
        command.args(["netns", "exec", self.host(host)?.name(), "sh", "-c", PRELUDE]);
        add_arguments(command.arg(self.scope().directory()).arg(program));
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        self.scope().spawn(command.stderr(log.map_err(cannot("open a log"))?))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Traffic {
    pub received: u64,
    pub sent: u64,
}

/// Joins the new `device` to the outward interface of another namespace.
fn cable(device: &str, other: &Namespace) -> String {
    format!(
        "link add name {device} {UNBATCHED} type veth peer name {OUTWARD} {UNBATCHED} netns {}
         link set dev {device} up\n",
        other.name()
    )
}

fn attach(address: IpAddr, gateway: IpAddr) -> String {
    format!(
        "link set dev {OUTWARD} up
         address add {} dev {OUTWARD}
         route replace default via {gateway}\n",
        prefixed(address)
    )
}

/// Unsolicited packets are dropped before they are tracked, or they would take the very ports that
/// hole punching needs.
fn nat_rules(nat: Nat, first: IpAddr) -> String {
    let ports = if nat == Nat::Symmetric { "fully-random" } else { "" };
    let forwarding = match nat {
        Nat::Forwarded => {
            format!(
                "iifname {OUTWARD} meta l4proto {{ tcp, udp }} th dport {PEER_PORT} dnat to {first}"
            )
        }
        _ => String::new(),
    };
    format!(
        "table ip home {{
            chain inward {{
                type nat hook prerouting priority -100
                {forwarding}
            }}
            chain outward {{
                type nat hook postrouting priority 100
                oifname {OUTWARD} udp sport != {PROBE_PORT} masquerade {ports}
                oifname {OUTWARD} meta l4proto tcp masquerade {ports}
            }}
            chain input {{
                type filter hook input priority 0; policy drop
                udp dport {PROBE_PORT} accept
            }}
            chain forward {{
                type filter hook forward priority 0; policy drop
                iifname home accept
                ct state established,related accept
                ct status dnat accept
            }}
        }}"
    )
}

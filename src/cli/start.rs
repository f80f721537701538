//! `pulsetree start`.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use clap::builder::{BoolishValueParser, OsStringValueParser, TypedValueParser};
use pulsetree_overlay::net::{Address, BadAddress, Bootstrap};
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{DEFAULT_SPACE, Replicas};
use pulsetree_storage::dht::Policy;
use pulsetree_storage::model::{Key, Keys, Level};
use pulsetree_storage::txn::{Invalid, check_keys};
use rustix::process::{Resource, Rlimit, Signal, getpid, getrlimit, kill_process, setrlimit};
use tokio::signal::unix::SignalKind;

use super::access::ServerAccess;
use super::input::TokenSource;
use super::target::space_name;
use super::{Exit, Failure, signalled};
use crate::api::etcd::MemberUrl;
use crate::api::{BindError, HostName};
use crate::node::{
    CLIENT_URLS_MAX, ClientUrl, NetworkThread, Options, Quota, StartError, Tuning, check_label,
};
use crate::peer::{self, ApiOptions, PeerError};

pub(super) const DATA_DEFAULT: &str = "./pulsetree-data";
const API_PORT: &str = "7401";
const COPY_RATE_MIN: u64 = 1000;
const DISK_BYTES_MIN: u64 = 32 << 20;

#[derive(Args)]
pub(super) struct Start {
    /// The data directory, locked while in use
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// This peer's unique name in the cluster [default: the host name]
    #[arg(long, env = "PULSETREE_NAME", value_parser = check_label)]
    name: Option<String>,
    /// Where to listen for peers: host:port (TCP and QUIC) or a multiaddr; repeatable [default: port 7400 on all interfaces]
    #[arg(long, env = "PULSETREE_LISTEN", value_name = "ADDR", value_delimiter = ',', value_parser = Address::to_listen_on)]
    listen: Vec<Address>,
    /// Where other peers can reach this one, such as a DNS name or a forwarded port; repeatable [default: the addresses that it finds]
    #[arg(long, env = "PULSETREE_ADVERTISE", value_name = "ADDR", value_delimiter = ',', value_parser = advertised)]
    advertise: Vec<Address>,
    /// Announce this peer, and find the others, on the local network
    #[arg(long, env = "PULSETREE_MDNS", value_parser = BoolishValueParser::new())]
    mdns: bool,
    /// Where to listen for clients, and to serve the dashboard: host:port, :port for all interfaces, or a port [default: 127.0.0.1:7401, or :7401 with --tls auto]
    #[arg(long, env = "PULSETREE_API", value_name = "ADDR")]
    api: Option<String>,
    /// A further name under which the API is reached, such as that of a proxy in front of it; repeatable
    #[arg(long, env = "PULSETREE_API_HOST", value_name = "NAME", value_delimiter = ',')]
    api_host: Vec<HostName>,
    /// Where clients reach this peer, for etcd clients that take their endpoints from the member list; repeatable [default: the address of --api]
    #[arg(long, env = "PULSETREE_ADVERTISE_API", value_name = "URL", value_delimiter = ',', value_parser = advertised_api)]
    advertise_api: Vec<ClientUrl>,
    /// A peer's URL in this peer's member list, in place of what that peer announces; repeatable
    #[arg(long, env = "PULSETREE_MEMBER_URL", value_name = "NAME=URL", value_delimiter = ',')]
    member_url: Vec<MemberUrl>,
    /// Any peer of the cluster: host, host:port, a multiaddr, or `mdns` for one on the local network; repeatable. Without one, an empty directory founds a cluster
    #[arg(long, env = "PULSETREE_BOOTSTRAP", value_name = "ADDR", value_delimiter = ',')]
    bootstrap: Vec<Bootstrap>,
    /// Found the cluster together, once this many empty peers with the same token and the same --bootstrap list have met
    #[arg(long, env = "PULSETREE_EXPECT", value_name = "N", requires = "bootstrap", value_parser = clap::value_parser!(u8).range(1..))]
    expect: Option<u8>,
    #[command(flatten)]
    token: TokenSource,
    /// How much this peer's vote counts; 0 never votes [default: 1]
    #[arg(long, env = "PULSETREE_WEIGHT", value_name = "N")]
    weight: Option<u32>,
    /// This peer's failure domain; copies of a key go to different zones
    #[arg(long, env = "PULSETREE_ZONE", value_name = "NAME", value_parser = check_label)]
    zone: Option<String>,
    /// Vote, but hold no keys
    #[arg(long, env = "PULSETREE_WITNESS", value_parser = BoolishValueParser::new())]
    witness: bool,
    /// The higher, the more this peer is preferred as root [default: 0]
    #[arg(long, env = "PULSETREE_ROOT_PRIORITY", value_name = "N", allow_negative_numbers = true)]
    root_priority: Option<i32>,
    /// Copies of each key, when founding; `pulsetree replicas` changes it later [default: 3]
    #[arg(long, env = "PULSETREE_REPLICAS", value_name = "N|all", value_parser = replicas)]
    replicas: Option<Replicas>,
    /// Keep a local copy of the keys with this prefix, for use while cut off; repeatable
    #[arg(long, env = "PULSETREE_MIRROR", value_name = "PREFIX", value_parser = OsStringValueParser::new().try_map(mirror))]
    mirror: Vec<Key>,
    /// The same for a space that this peer is in; repeatable
    #[arg(long, env = "PULSETREE_SPACE_MIRROR", value_name = "SPACE=PREFIX", value_parser = space_mirror)]
    space_mirror: Vec<(String, Key)>,
    /// Set a damaged or outdated directory aside, and join as a new peer under the same name
    #[arg(long, env = "PULSETREE_REJOIN", value_parser = BoolishValueParser::new())]
    rejoin: bool,
    /// How long replaced values stay readable, while this peer is the root
    #[arg(long, env = "PULSETREE_RETENTION", value_name = "TIME", default_value = "1h", value_parser = period)]
    retention: Duration,
    /// How long a peer may be away before its keys are copied elsewhere, while this peer is the root
    #[arg(long, env = "PULSETREE_STALE_AFTER", value_name = "TIME", default_value = "5m", value_parser = period)]
    stale_after: Duration,
    /// The most that this peer sends each second to peers that copy keys from it, such as 500kB, and the most that it fetches [default: no limit]
    #[arg(long, env = "PULSETREE_COPY_RATE", value_name = "SIZE", value_parser = copy_rate)]
    copy_rate: Option<NonZeroU64>,
    /// How often this peer compares all its keys with other copies in the background, or never
    #[arg(long, env = "PULSETREE_SCRUB_EVERY", value_name = "TIME", default_value = "24h", value_parser = period_or_never)]
    scrub_every: Schedule,
    /// The most children that the root has in the tree; other peers have one fewer. The root's setting counts
    #[arg(long, env = "PULSETREE_FAN_OUT", value_name = "N", default_value = "4")]
    fan_out: std::num::NonZeroU8,
    /// The most that the data directory may take, such as 20GB [default: all that its disk has]
    #[arg(long, env = "PULSETREE_DISK_MAX", value_name = "SIZE", value_parser = disk_size)]
    disk_max: Option<u64>,
    /// With less than this free, the disk counts as full; if the cluster needs it, only deletions go on [default: a tenth of it, from 64 to 512 MiB]
    #[arg(long, env = "PULSETREE_DISK_RESERVE", value_name = "SIZE", value_parser = size)]
    disk_reserve: Option<u64>,
    /// Keep the cluster from rising above this level, so that an upgrade can still be undone [default: the highest that this release has]
    #[arg(long, env = "PULSETREE_MAX_LEVEL", value_name = "N", value_parser = level)]
    max_level: Option<Level>,
    #[command(flatten)]
    access: ServerAccess,
    /// Stop when standard input closes, so that this peer never outlives the demo or test that started it
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

pub(super) fn replicas(text: &str) -> Result<Replicas, &'static str> {
    if text == "all" {
        Ok(Replicas::All)
    } else {
        text.parse().map(Replicas::Count).map_err(|_| "expected a number from 1, or all")
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    text.parse().map(|ByteSize(bytes)| bytes).map_err(|_| "expected a size, such as 500MB or 20GiB")
}

fn disk_size(text: &str) -> Result<u64, &'static str> {
    Some(size(text)?).filter(|&bytes| bytes >= DISK_BYTES_MIN).ok_or("a peer needs at least 32MiB")
}

fn copy_rate(text: &str) -> Result<NonZeroU64, &'static str> {
    let bytes = size(text.strip_suffix("/s").unwrap_or(text))?;
    NonZeroU64::new(bytes)
        .filter(|_| bytes >= COPY_RATE_MIN)
        .ok_or("the rate must be at least 1kB a second")
}

/// The time between two runs of something that can be turned off.
#[derive(Clone, Copy)]
struct Schedule(Option<Duration>);

fn period_or_never(text: &str) -> Result<Schedule, String> {
    if text == "never" {
        return Ok(Schedule(None));
    }
    period(text).map(|it| Schedule(Some(it))).map_err(|cause| format!("{cause}, or never"))
}

fn level(text: &str) -> Result<Level, String> {
    let level =
        text.parse().ok().map(Level).filter(|it| (Level::FIRST..=Level::LATEST).contains(it));
    level.ok_or_else(|| format!("this release has the levels from 1 to {}", Level::LATEST))
}

fn mirror(prefix: std::ffi::OsString) -> Result<Key, Invalid> {
    check_keys(&Keys::prefix(prefix.as_encoded_bytes()))
        .map(|()| prefix.into_encoded_bytes().into())
}

fn space_mirror(text: &str) -> Result<(String, Key), String> {
    let (space, prefix) = text
        .split_once('=')
        .ok_or("expected the name of a space, = and a prefix, such as north=prices/")?;
    if space == DEFAULT_SPACE {
        return Err("for default, use --mirror".to_owned());
    }
    Ok((space_name(space)?, mirror(prefix.into()).map_err(|error| error.to_string())?))
}

fn advertised(text: &str) -> Result<Address, String> {
    let address: Address = text.parse().map_err(|error: BadAddress| error.to_string())?;
    Some(address)
        .filter(Address::is_definite)
        .ok_or("others cannot dial a wildcard or port 0".into())
}

fn advertised_api(text: &str) -> Result<ClientUrl, &'static str> {
    Some(text.parse::<ClientUrl>()?)
        .filter(|url| !url.is_wildcard())
        .ok_or("clients cannot dial a wildcard")
}

pub(super) fn period(text: &str) -> Result<Duration, &'static str> {
    let period =
        humantime::parse_duration(text).ok().filter(|period| *period >= Duration::from_secs(1));
    period.ok_or("expected a time of at least a second, such as 90s, 5m or 1h")
}

impl Start {
    pub async fn run(self, network: NetworkThread) -> Result<Exit, Failure> {
        if self.advertise_api.len() > CLIENT_URLS_MAX {
            return Err(Failure::usage(format!(
                "--advertise-api takes at most {CLIENT_URLS_MAX} URLs"
            )));
        }
        // These two would be taken for settings that protect or mirror something.
        for name in ["PULSETREE_API_TOKEN", "PULSETREE_MIRROR"] {
            if std::env::var_os(name).is_some_and(|value| value.is_empty()) {
                tracing::warn!("{name} is empty, and so counts as unset");
            }
        }
        let stop = signalled([SignalKind::interrupt(), SignalKind::terminate()])?;
        if self.stop_with_stdin {
            std::thread::spawn(|| {
                let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
                kill_process(getpid(), Signal::TERM)
            });
        }
        // The usual soft limit of 1,024 files is too few for the clients that the API accepts.
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let policy = Policy {
            retention: self.retention,
            stale_after: self.stale_after,
            copy_rate: self.copy_rate,
            scrub_interval: self.scrub_every.0,
            level_max: self.max_level.unwrap_or(Level::LATEST),
            ..Policy::default()
        };
        let options = Options {
            token: self.token.read()?,
            data: self.data,
            listen: self.listen,
            advertise: self.advertise,
            mdns: self.mdns,

            bootstrap: self.bootstrap,
            expect: self.expect.map(Into::into),
            rejoin: self.rejoin,
            tuning: Tuning { fan_out: self.fan_out.get().into(), policy, mirrors: self.mirror },
            space_mirrors: self.space_mirror,
            quota: Quota { bytes_max: self.disk_max, reserve_bytes: self.disk_reserve },
            name: self.name,
            weight: self.weight.map(Weight),
            zone: self.zone,
            witness: self.witness,
            root_priority: self.root_priority,
            replicas: self.replicas,
        };
        let api = ApiOptions {
            address: self.api.unwrap_or_else(|| API_PORT.to_owned()),
            hosts: self.api_host,
            advertised: self.advertise_api,
            member_urls: self.member_url,
            access: self.access.load()?,
        };
        match peer::run(options, api, network, stop).await {
            Ok(()) => Ok(Exit::Done),
            Err(
                error @ (PeerError::Node(StartError::Usage(_))
                | PeerError::Api(BindError::Refused(_))),
            ) => Err(Failure::usage(error)),
            Err(error) => Err(Failure::not_done(error)),
        }
    }
}

//! `pulsetree invite` and `peer`, and what all the commands for administration share.

use std::path::Path;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use pulsetree_overlay::net::{Address, Token};
use pulsetree_storage::catalog::DEFAULT_SPACE;
use serde_json::json;

use super::input::TokenSource;
use super::target::DATA_OF_SERVICE;
use super::{Exit, Failure, Target, status};
use crate::client::Operator;
use crate::client::json::PeerChange;
use crate::node::{check_label, read_token};
use crate::text::{printable, shell_word};
use crate::{PeerStatus, Status};

/// Where the Debian package keeps its settings.
const SETTINGS_OF_SERVICE: &str = "/etc/default/pulsetree";
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many addresses of other peers an invitation has.
const OTHERS_MAX: usize = 3;

#[derive(Args)]
pub(super) struct Admin {
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    token: TokenSource,
}

impl Admin {
    /// With a credential, the command acts as that user, unless it is also given the cluster token.
    pub fn operator(&self) -> Result<Operator, Failure> {
        let token = match self.token.read()? {
            None if self.target.access.credential.read()?.is_some() => None,
            None if self.target.access.has_certificate() => self.stored_token().ok(),
            None => Some(self.stored_token()?),
            token => token,
        };
        Ok(Operator { client: self.target.client()?, token })
    }

    /// Also makes sure that the cluster can be administered.
    pub async fn connect(&self) -> Result<(Operator, Status), Failure> {
        let operator = self.operator()?;
        let status = operator.status().await?;
        Ok((operator, status))
    }

    /// For the commands that no user may run without the cluster token.
    pub async fn connect_with_token(&self) -> Result<(Operator, Token, Status), Failure> {
        let token = self.token.read()?.map_or_else(|| self.stored_token(), Ok)?;
        let operator = Operator {
            client: self.target.client()?.space(DEFAULT_SPACE),
            token: Some(token.clone()),
        };
        let status = operator.status().await?;
        Ok((operator, token, status))
    }

    fn stored_token(&self) -> Result<Token, Failure> {
        self.target.directories().find_map(read_token).ok_or_else(|| {
            let sudo = if self.target.directories().count() > 1 { "for the service use sudo, or else " } else { "" };
            Failure::usage(format!("this needs the cluster token, and none can be read in {:?}; {sudo}give the peer's --data, or --token-file", self.target.data))
        })
    }
}

#[derive(Args)]
pub(super) struct Invite {
    /// For a machine that has the Debian package: set its service up, and start that
    #[arg(long)]
    service: bool,
    #[command(flatten)]
    admin: Admin,
}

impl Invite {
    pub async fn run(self) -> Result<Exit, Failure> {
        let (_, token, status) = self.admin.connect_with_token().await?;
        let addresses = ways_in(&status);
        if addresses.is_empty() {
            return Err(Failure::not_done("the peer is still joining; try again shortly"));
        }
        if addresses.iter().all(Address::is_private) && !addresses.iter().all(Address::is_loopback)
        {
            tracing::info!(
                "these addresses work only inside this network; from outside, put a public one after --bootstrap"
            );
        }
        let bootstrap: Vec<String> =
            addresses.into_iter().map(|address| address.shortened().to_string()).collect();
        let command = join_command(
            token.reveal(),
            &bootstrap.join(","),
            status.certificate_automatic,
            self.service,
        );
        if !self.service && Path::new(DATA_OF_SERVICE).exists() {
            tracing::info!(
                "this runs a peer in the foreground; for the package's service, use --service"
            );
        }
        let invitation =
            json!({ "token": token.reveal(), "bootstrap": bootstrap, "command": command });
        self.admin.target.report(&invitation, || command.clone())?;
        Ok(Exit::Done)
    }
}

fn join_command(token: &str, bootstrap: &str, has_tls: bool, is_service: bool) -> String {
    if !is_service {
        let [token, bootstrap] = [token, bootstrap].map(shell_word);
        let tls = if has_tls { " --tls auto" } else { "" };
        return format!("PULSETREE_TOKEN={token} pulsetree start{tls} --bootstrap {bootstrap}");
    }
    // systemd reads the quotes in its environment files as a shell would.
    let setting = |name, value: &str| {
        let value = value.replace('\\', r"\\").replace('"', "\\\"");
        shell_word(&format!("PULSETREE_{name}=\"{value}\"")).into_owned()
    };
    format!(
        r"printf '%s\n' {} {}{} | sudo tee -a {SETTINGS_OF_SERVICE} >/dev/null && sudo systemctl enable --now pulsetree",
        setting("TOKEN", token),
        setting("BOOTSTRAP", bootstrap),
        if has_tls { " PULSETREE_TLS=auto" } else { "" }
    )
}

/// This peer's addresses, and if those are all private, the public ones of a few others.
fn ways_in(status: &Status) -> Vec<Address> {
    let addresses = |peer: &PeerStatus| {
        let mut addresses: Vec<Address> =
            peer.addresses.iter().filter_map(|text| text.parse().ok()).collect();
        if !addresses.iter().all(Address::is_quic) {
            addresses.retain(|address| !address.is_quic());
        }
        addresses.sort_by_key(Address::is_private);
        addresses
    };
    let (own, others): (Vec<_>, Vec<_>) =
        status.peers.iter().partition(|peer| peer.peer_id == status.peer_id);
    let own: Vec<_> = own.into_iter().flat_map(addresses).collect();
    let wanted = if own.iter().all(Address::is_private) { OTHERS_MAX } else { 0 };
    let public = others.into_iter().filter(|peer| peer.connected).flat_map(addresses);
    public.filter(|address| !address.is_private()).take(wanted).chain(own).collect()
}

#[derive(Subcommand)]
pub(super) enum Peer {
    /// List the peers, or with --space those of one space
    List(Admin),
    /// Remove a peer, running or dead, after its keys have been copied elsewhere
    Remove {
        name: String,
        /// Return once the removal has begun
        #[arg(long)]
        no_wait: bool,
        /// Do not ask or wait for its spaces. One that cannot do without it must then be recovered
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// Change a peer's weight, zone or root priority, in the cluster or with --space in one space
    #[command(group(ArgGroup::new("change").required(true).multiple(true)))]
    Set {
        name: String,
        /// How much its vote counts; 0 never votes
        #[arg(long, value_name = "N", group = "change")]
        weight: Option<u32>,
        /// Its failure domain
        #[arg(long, value_name = "NAME", group = "change", value_parser = check_label)]
        zone: Option<String>,
        /// Take it out of its zone
        #[arg(long, group = "change", conflicts_with = "zone")]
        no_zone: bool,
        /// The higher, the more it is preferred as root
        #[arg(long, value_name = "N", group = "change", allow_negative_numbers = true)]
        root_priority: Option<i32>,
        #[command(flatten)]
        admin: Admin,
    },
}

impl Peer {
    pub async fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::List(admin) => {
                let (_, status) = admin.connect().await?;
                admin.target.report(&json!({ "peers": status.peers }), || list(&status))?;
            }
            Self::Remove { name, no_wait, force, admin } => {
                if let Some(space) = admin.target.other_space() {
                    return Err(Failure::usage(format!(
                        "this removes a peer from the whole cluster; leave --space and PULSETREE_SPACE out, or run `pulsetree space remove {space} NAME`"
                    )));
                }
                let operator = admin.operator()?.in_space(DEFAULT_SPACE);
                let status = operator.status().await?;
                let endangered = operator.remove_peer(&name, force).await?;
                if !endangered.is_empty() {
                    tracing::warn!(
                        "these spaces have not agreed, and may have lost their majority or some keys: {}; see --space in `pulsetree recover --help`",
                        printable(endangered.join(", "))
                    );
                }
                let is_removed = !no_wait && await_removal(&operator, &status, &name).await?;
                let word = if is_removed { "removed" } else { "removing" };
                let mut fields = json!({ "name": name, "removed": is_removed });
                if force {
                    fields["endangered"] = json!(endangered);
                }
                admin.target.report(&fields, || format!("{word} {}", printable(&name)))?;
            }
            Self::Set { name, weight, zone, no_zone, root_priority, admin } => {
                let operator = admin.operator()?;
                let change = PeerChange {
                    weight,
                    zone: (no_zone || zone.is_some()).then_some(zone),
                    root_priority,
                };
                operator.change_peer(&name, &change).await?;
                admin
                    .target
                    .report(&json!({ "name": name }), || format!("changed {}", printable(&name)))?;
            }
        }
        Ok(Exit::Done)
    }
}

fn list(status: &Status) -> String {
    let width = status
        .peers
        .iter()
        .map(|peer| printable(&peer.name).chars().count())
        .max()
        .unwrap_or_default();
    let line = |peer: &PeerStatus| {
        format!(
            "{:width$}  {}  {}",
            printable(&peer.name),
            printable(&peer.peer_id),
            status::details(status, peer)
        )
    };
    status.peers.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Returns whether the peer was seen to be gone. The removal goes on whether or not anyone waits.
async fn await_removal(operator: &Operator, before: &Status, name: &str) -> Result<bool, Failure> {
    let mut has_said = false;
    let started = std::time::Instant::now();
    loop {
        match operator.status().await {
            Ok(status) if status.peers.iter().all(|peer| peer.name != name) => return Ok(true),
            Ok(status) if status.primary || status.weight_connected * 2 > status.weight_total => {}
            // A peer stops when it has been removed, but for other reasons too.
            Err(_) if before.name == name => return Ok(false),
            _ => {
                let message = "the removal has begun, but the peer asked has lost the cluster; see `pulsetree peer list`";
                return Err(Failure::new(Exit::Unknown, message));
            }
        }
        if started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut has_said, true) {
            tracing::info!(
                "waiting until its keys are copied; the removal goes on if you interrupt this"
            );
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

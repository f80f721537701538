//! `pulsetree status`.

use pulsetree_overlay::net::Address;

use super::{Exit, Failure, Target};
use crate::text::{counted, printable};
use crate::{PeerState, PeerStatus, Problem, Severity, Status};

#[derive(clap::Args)]
pub(super) struct Show {
    /// Exit with 1 if there is an error or a warning
    #[arg(long)]
    check: bool,
    /// Exit with 1 only if this peer cannot serve, because it is outside the primary component
    #[arg(long, conflicts_with = "check")]
    ready: bool,
    #[command(flatten)]
    target: Target,
}

impl Show {
    pub async fn run(self) -> Result<Exit, Failure> {
        let Self { check, ready, target } = self;
        let status = target.client()?.status().await?;
        target.report(&status, || describe(&status))?;
        let is_well =
            status.primary && status.problems.iter().all(|it| it.severity == Severity::Notice);
        Ok(Exit::done_if((is_well || !check) && (status.primary || !ready)))
    }
}

pub(super) fn describe(status: &Status) -> String {
    format!("{}\n\n{}", summary(status), tree(status))
}

fn summary(status: &Status) -> String {
    let Status { level, epoch, revision, weight_connected, weight_total, keys, .. } = status;
    let standing = match (status.primary, status.failures_tolerated) {
        (false, _) => "is not in the primary component.".to_owned(),
        (true, 0) => {
            "is in the primary component. One more failure could stop the cluster.".to_owned()
        }
        (true, count) => {
            format!(
                "is in the primary component. The cluster can take {}.",
                counted(count, "more failure")
            )
        }
    };
    let standing = match &status.space {
        Some(space) => standing
            .replacen('.', &format!(" of the space {}.", printable(space)), 1)
            .replace("he cluster", "he space"),
        None => standing,
    };
    let copies = status.replicas.map_or("all".to_owned(), |count| count.to_string());
    let mut lines = vec![
        format!("{} {standing}", printable(&status.name)),
        // The first release does not tell its level.
        format!(
            "cluster {}, level {}, epoch {epoch}, revision {revision}",
            printable(&status.cluster_id),
            level.max(&1)
        ),
        format!(
            "weight {weight_connected} of {weight_total} connected, replicas {copies}, keys on this peer {keys}"
        ),
    ];
    lines.extend(status.mirror_revision.map(|revision| format!("mirror at revision {revision}")));
    let spaces = Vec::from_iter(status.spaces.iter().map(|it| printable(&it.name)));
    lines.extend(
        (!spaces.is_empty()).then(|| format!("spaces on this peer: {}", spaces.join(", "))),
    );
    lines.extend((!status.problems.is_empty()).then(String::new));
    for Problem { severity, message, advice, .. } in &status.problems {
        let label = match severity {
            Severity::Error => "ERROR",
            Severity::Warning => "WARNING",
            Severity::Notice => "note",
        };
        lines.push(format!("{label:9}{}\n{:9}{}", printable(message), "", printable(advice)));
    }
    lines.join("\n")
}

/// The spanning tree, then the peers that are not in it.
pub(super) fn tree(status: &Status) -> String {
    let mut rows = Vec::new();
    let mut unplaced: Vec<&PeerStatus> = status.peers.iter().collect();
    // Taking each peer out as it is drawn also ends any cycle in an answer.
    while let Some(top) =
        (0..unplaced.len()).min_by_key(|&i| (!unplaced[i].connected, unplaced[i].parent.is_some()))
    {
        let peer = unplaced.remove(top);
        draw(peer, "", "", &mut unplaced, &mut rows);
    }
    let width = rows.iter().map(|(branch, _)| branch.chars().count()).max().unwrap_or_default();
    let lines: Vec<_> = rows
        .iter()
        .map(|(branch, peer)| format!("{branch:width$}  {}", details(status, peer)))
        .collect();
    lines.join("\n")
}

fn draw<'a>(
    peer: &'a PeerStatus,
    branch: &str,
    trunk: &str,
    unplaced: &mut Vec<&'a PeerStatus>,
    rows: &mut Vec<(String, &'a PeerStatus)>,
) {
    rows.push((format!("{branch}{}", printable(&peer.name)), peer));
    let is_child = |other: &mut &PeerStatus| {
        peer.connected && other.connected && other.parent.as_ref() == Some(&peer.name)
    };
    let children: Vec<_> = unplaced.extract_if(.., is_child).collect();
    for (index, child) in children.iter().enumerate() {
        let (fork, line) = if index + 1 == children.len() {
            ("└── ", "    ")
        } else {
            ("├── ", "│   ")
        };
        draw(child, &format!("{trunk}{fork}"), &format!("{trunk}{line}"), unplaced, rows);
    }
}

pub(super) fn details(status: &Status, peer: &PeerStatus) -> String {
    let state = match peer.state {
        PeerState::Ready | PeerState::Unknown => None,
        PeerState::CatchingUp => Some("catching up"),
        PeerState::Stale => Some("stale"),
        PeerState::Leaving => Some("leaving"),
    };
    let parts = [
        Some(format!("weight {}", peer.weight)),
        Some(if peer.witness { "witness".to_owned() } else { format!("{} slots", peer.slots) }),
        (peer.slots_incoming > 0).then(|| format!("copying {} more", peer.slots_incoming)),
        peer.zone.as_ref().map(|zone| format!("zone {}", printable(zone))),
        (peer.root_priority != 0).then(|| format!("root priority {}", peer.root_priority)),
        (peer.connected && status.root.as_ref() == Some(&peer.name)).then(|| "root".to_owned()),
        (peer.peer_id == status.peer_id).then(|| "this peer".to_owned()),
        peer.round_trip_ms.map(|round_trip| match &peer.link {
            Some(link) => format!("{round_trip:.1} ms by {}", printable(link.to_uppercase())),
            None => format!("{round_trip:.1} ms relayed"),
        }),
        state.map(str::to_owned),
        peer.disk_stalled.then(|| "DISK STALLED".to_owned()),
        peer.disk_full.then(|| "DISK FULL".to_owned()),
        (!peer.connected).then(|| "UNREACHABLE".to_owned()),
        (peer.addresses.first().and_then(|text| text.parse::<Address>().ok()))
            .filter(|_| !peer.connected)
            .map(|address| format!("last at {}", printable(address.shortened().to_string()))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tree_is_drawn_with_unreachable_peers_last() {
        let peers =
            [("gone", None), ("a", Some("r")), ("r", None), ("c", Some("a")), ("b", Some("r"))];
        let peers = peers.map(|(name, parent): (&str, Option<&str>)| PeerStatus {
            name: name.into(),
            peer_id: name.into(),
            parent: parent.map(Into::into),
            connected: name != "gone",
            ..PeerStatus::default()
        });
        let status = Status {
            peers: peers.into(),
            root: Some("r".into()),
            peer_id: "c".into(),
            ..Status::default()
        };
        let drawn = [
            "r          weight 0, 0 slots, root",
            "├── a      weight 0, 0 slots",
            "│   └── c  weight 0, 0 slots, this peer",
            "└── b      weight 0, 0 slots",
            "gone       weight 0, 0 slots, UNREACHABLE",
        ];
        assert_eq!(tree(&status), drawn.join("\n"));
    }
}

//! What a status means, in plain words. The command, the dashboard and the log all show these.

use bytesize::ByteSize;
use pulsetree_storage::model::SLOTS;

use crate::text::{counted, shell_word};
use crate::{LocalSpace, PeerState, PeerStatus, Problem, Severity, Status};

const NAMES_MAX: usize = 5;
const DAY_SECONDS: i64 = 24 * 3600;
/// A certificate with fewer days left than this draws a warning.
const CERTIFICATE_DAYS_MIN: i64 = 7;

/// The worst first.
pub(in crate::node) fn diagnose(status: &Status) -> Vec<Problem> {
    let checks = [
        majority,
        lost_keys,
        disk,
        progress,
        growth,
        log,
        certificate,
        difference,
        other_disks,
        space,
        pace,
        absence,
        failed_spaces,
        stopped_spaces,
        revocation,
        copies,
        movement,
        upgrade,
        backlog,
        fragility,
    ];
    let problems = checks.into_iter().filter_map(|check| check(status));
    match &status.space {
        Some(space) => problems.map(|it| reworded(it, space)).collect(),
        None => problems.collect(),
    }
}

/// The same problem in a space, where the advice is about its own peers.
fn reworded(problem: Problem, space: &str) -> Problem {
    let advice = [
        ("`pulsetree recover --help`", "--space in `pulsetree recover --help`".to_owned()),
        (
            "`pulsetree peer remove NAME`, or start its replacement with --rejoin",
            format!("`pulsetree space remove {space} NAME`"),
        ),
        (
            "`pulsetree invite` shows how to add one",
            format!("`pulsetree space add {space} NAME` adds one"),
        ),
        ("`pulsetree peer set --weight`", format!("`pulsetree space add {space} NAME --weight N`")),
        ("`pulsetree replicas 3`", format!("`pulsetree replicas 3 --space {space}`")),
        ("`pulsetree compact`", format!("`pulsetree compact --space {space}`")),
        ("`pulsetree tentative list`", format!("`pulsetree tentative list --space {space}`")),
        (
            "start the faulty peer with --rejoin",
            "remove the faulty peer from the space, and add it again".to_owned(),
        ),
    ];
    let advice =
        advice.iter().fold(problem.advice, |text, (general, own)| text.replace(general, own));
    Problem { message: problem.message.replace("cluster", "space"), advice, ..problem }
}

fn failed_spaces(status: &Status) -> Option<Problem> {
    let failed = Vec::from_iter(status.spaces.iter().filter(|it| it.failure.is_some()));
    let LocalSpace { name, failure, .. } = failed.first()?;
    let message = format!(
        "This peer has stopped its part in {}: {}.",
        list(failed.iter().map(|it| &*it.name))?,
        failure.as_ref()?
    );
    let advice = format!(
        "Check its disk. Then `pulsetree space add {name} {}` admits it anew, and copies the keys from the other peers of the space.",
        shell_word(&status.name)
    );
    Some(problem("space_failed", Severity::Warning, message, &advice))
}

fn stopped_spaces(status: &Status) -> Option<Problem> {
    let names = list(
        status.spaces.iter().filter(|it| !it.primary && it.failure.is_none()).map(|it| &*it.name),
    )?;
    let message = format!("This peer is not with a majority of the peers of {names}.");
    Some(problem(
        "space_no_primary",
        Severity::Warning,
        message,
        "See `pulsetree space show NAME`.",
    ))
}

fn revocation(status: &Status) -> Option<Problem> {
    let names =
        names(status, |peer| !peer.connected && status.unaware_of_revocation.contains(&peer.name))?;
    let message = format!(
        "The last change to the users has not reached {names}, whose spaces may still admit those who have lost their access."
    );
    Some(problem(
        "revocation_pending",
        Severity::Warning,
        message,
        "It takes effect there as soon as they reach this peer.",
    ))
}

fn problem(code: &str, severity: Severity, message: String, advice: &str) -> Problem {
    Problem { code: code.to_owned(), severity, message, advice: advice.to_owned() }
}

fn majority(status: &Status) -> Option<Problem> {
    let Status { weight_connected, weight_total, .. } = *status;
    let (message, advice) = match status.primary {
        true => return None,
        false if status.peers.iter().all(|peer| peer.peer_id != status.peer_id) => (
            "This peer has joined, and is still reading the cluster's log.".to_owned(),
            "Wait. If this lasts, check that it can reach another peer's --listen port.",
        ),
        false if 2 * weight_connected > weight_total => (
            "There is no root, although a majority is reachable.".to_owned(),
            "Wait for the election. If this lasts, look at the peers' logs and disks.",
        ),
        false => (
            format!(
                "This peer reaches weight {weight_connected} of {weight_total} and needs {}, so it serves only local reads and tentative writes.",
                weight_total / 2 + 1
            ),
            "Start the peers that are down, or mend the network. If they are gone for good, see `pulsetree recover --help`.",
        ),
    };
    Some(problem("no_primary", Severity::Error, message, advice))
}

fn lost_keys(status: &Status) -> Option<Problem> {
    let message =
        format!("{} no reachable copy on a disk that works.", share(status.slots_unavailable));
    let advice = "Start or mend a peer that holds them.";
    (status.slots_unavailable > 0).then(|| problem("unavailable", Severity::Error, message, advice))
}

fn disk(status: &Status) -> Option<Problem> {
    let message = "This peer's disk is not finishing its writes.".to_owned();
    let advice = "Mend or restart this machine. The others go on if they are a majority.";
    status.disk_stalled.then(|| problem("disk_stalled", Severity::Error, message, advice))
}

fn progress(status: &Status) -> Option<Problem> {
    let message = "This peer follows a root, but its reads and writes get no answer from the log.";
    let advice = "Check its network and the other peers' disks. Use another peer meanwhile.";
    (status.stuck && !status.disk_stalled)
        .then(|| problem("stuck", Severity::Error, message.to_owned(), advice))
}

const SPACE_ADVICE: &str = "Add space or peers; or delete keys, and then run `pulsetree compact`.";

fn growth(status: &Status) -> Option<Problem> {
    let names = names(status, |peer| peer.disk_full).filter(|_| status.no_space)?;
    let message =
        format!("The disk of {names} is nearly full, so writes that take more space are refused.");
    Some(problem("no_space", Severity::Error, message, SPACE_ADVICE))
}

fn space(status: &Status) -> Option<Problem> {
    let message = match (names(status, |peer| peer.disk_full), status.disk_free_bytes) {
        _ if status.no_space => return None,
        (Some(names), _) => {
            format!("The disk of {names} is nearly full. A peer stops when its disk is full.")
        }
        (None, Some(free)) if free / 2 < status.disk_reserve_bytes => format!(
            "This peer's disk has {} free, and counts as full at {}.",
            ByteSize(free),
            ByteSize(status.disk_reserve_bytes)
        ),
        (None, _) => return None,
    };
    Some(problem("disk_filling", Severity::Warning, message, SPACE_ADVICE))
}

fn pace(status: &Status) -> Option<Problem> {
    let message = "Writes are slowed, because a copy that the cluster needs has fallen behind.";
    let advice = "Mend the peer whose disk is slow, or bring back the peers that are down.";
    status.throttled.then(|| problem("throttled", Severity::Warning, message.to_owned(), advice))
}

fn upgrade(status: &Status) -> Option<Problem> {
    let names = names(status, |peer| status.level_held_back_by.contains(&peer.name))?;
    let message = format!("The cluster stays at level {} because of {names}.", status.level);
    let advice = "Upgrade and start each of those, without --max-level, or remove it.";
    Some(problem("level_held_back", Severity::Notice, message, advice))
}

fn log(status: &Status) -> Option<Problem> {
    let percent = (100 * status.log_bytes).checked_div(status.log_bytes_max)?;
    let advice = "It is kept for a peer that is down or slow. Start or mend that peer.";
    let (code, severity, message) = match percent {
        ..50 => return None,
        50..100 => ("log_filling", Severity::Warning, format!("The log is {percent}% full.")),
        100.. => ("log_full", Severity::Error, "The log is full, so writes are refused.".into()),
    };
    Some(problem(code, severity, message, advice))
}

fn certificate(status: &Status) -> Option<Problem> {
    let advice = "Replace the file in --tls-cert and send the peer SIGHUP, or let it make its own with --tls auto.";
    let (code, severity, message) = match status.certificate_seconds_left? {
        ..=0 => (
            "certificate_expired",
            Severity::Error,
            "This peer's TLS certificate has expired or is not valid yet, so clients refuse it."
                .to_owned(),
        ),
        left if left < CERTIFICATE_DAYS_MIN * DAY_SECONDS => {
            let days = counted((left / DAY_SECONDS + 1).unsigned_abs(), "day");
            (
                "certificate_expiring",
                Severity::Warning,
                format!("This peer's TLS certificate expires within {days}."),
            )
        }
        _ => return None,
    };
    Some(problem(code, severity, message, advice))
}

fn difference(status: &Status) -> Option<Problem> {
    let message = format!(
        "This peer's copy of {} differs from another peer's, and the other copies do not tell which is right.",
        counted(status.slots_differing, "slot")
    );
    let advice = "Its log names the other peer. Take a backup, and check both machines' disks and memory. Then start the faulty peer with --rejoin.";
    (status.slots_differing > 0)
        .then(|| problem("copies_differ", Severity::Warning, message, advice))
}

fn other_disks(status: &Status) -> Option<Problem> {
    let names = names(status, |peer| peer.disk_stalled && peer.peer_id != status.peer_id)?;
    let message = format!("Writes are not finishing on the disk of {names}.");
    let advice = "Mend or restart that machine before you stop another.";
    Some(problem("peer_disks_stalled", Severity::Warning, message, advice))
}

fn absence(status: &Status) -> Option<Problem> {
    let message = format!("Cannot reach {}.", names(status, |peer| !peer.connected)?);
    let advice = if status.primary {
        "Start what is down, and check the network and its log. For a peer that is gone for good, run `pulsetree peer remove NAME`, or start its replacement with --rejoin."
    } else {
        "Start what is down, and check the network and its log."
    };
    Some(problem("peers_unreachable", Severity::Warning, message, advice))
}

fn copies(status: &Status) -> Option<Problem> {
    let count = status.slots_short.saturating_sub(status.slots_unavailable);
    let message = format!("{} fewer reachable copies than they should.", share(count));
    let advice = if status.primary {
        "Bring the missing peers back. After --stale-after, five minutes by default, their keys are copied to any peers that lack them."
    } else {
        "Bring the missing peers back."
    };
    (count > 0 && status.peers.iter().any(|peer| !peer.connected))
        .then(|| problem("copies_missing", Severity::Warning, message, advice))
}

fn movement(status: &Status) -> Option<Problem> {
    let message = match names(status, |peer| peer.slots_incoming > 0) {
        Some(names) => format!("Copying {} to {names}.", counted(status.slots_moving, "slot")),
        None => match names(status, |peer| peer.state == PeerState::Leaving) {
            Some(names) => format!("Removing {names}."),
            None => "A peer is joining, or the votes are changing.".to_owned(),
        },
    };
    let advice = "Let it finish before you stop another peer.";
    (status.rebalancing && status.primary)
        .then(|| problem("rebalancing", Severity::Notice, message, advice))
}

fn backlog(status: &Status) -> Option<Problem> {
    let message =
        format!("Not settled yet: {}.", counted(status.tentative, "tentative transaction"));
    let advice = "They commit or abort once they reach a majority; see `pulsetree tentative list`.";
    (status.tentative > 0).then(|| problem("unsettled", Severity::Notice, message, advice))
}

/// Only for a cluster that is whole, and so is fragile by the way it was set up.
fn fragility(status: &Status) -> Option<Problem> {
    let is_whole = status.primary
        && !status.rebalancing
        && status.peers.iter().all(|it| it.connected && !it.disk_stalled);
    let replicas = status.peers.iter().filter(|peer| !peer.witness).count();
    let relays = names(status, |peer| peer.critical_relay);
    let advice = if relays.is_some() {
        "Let more peers be dialed: open or forward their --listen port, or add a peer with a public address."
    } else if status.peers.len() < 3 {
        "Use three peers or more; `pulsetree invite` shows how to add one."
    } else if status.replicas == Some(1) {
        "It keeps one copy of each key. For more, run `pulsetree replicas 3`."
    } else if replicas < 2 {
        "Add a peer that is not a witness."
    } else {
        "One peer has half the weight or more; see `pulsetree peer set --weight`."
    };
    let cause = relays.map(|names| format!(": others reach each other only through {names}"));
    let message =
        format!("The failure of one peer could stop this cluster{}.", cause.unwrap_or_default());
    (is_whole && status.failures_tolerated == 0)
        .then(|| problem("fragile", Severity::Notice, message, advice))
}

/// The start of a sentence.
fn share(slots: u64) -> String {
    match (100 * slots).div_ceil(SLOTS as u64) {
        100.. => "All keys have".to_owned(),
        percent => format!("About {percent}% of the keys have"),
    }
}

fn names(status: &Status, which: impl Fn(&PeerStatus) -> bool) -> Option<String> {
    list(status.peers.iter().filter(|it| which(it)).map(|it| &*it.name))
}

fn list<'a>(names: impl Iterator<Item = &'a str>) -> Option<String> {
    let names = Vec::from_iter(names);
    match names.split_at_checked(NAMES_MAX) {
        Some((first, rest @ [_, _, ..])) => {
            Some(format!("{} and {} more", first.join(", "), rest.len()))
        }
        _ => (!names.is_empty()).then(|| names.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_trouble_has_its_code_and_a_sound_cluster_has_none() {
        let peer = PeerStatus { connected: true, ..PeerStatus::default() };
        let sound = Status {
            primary: true,
            failures_tolerated: 1,
            log_bytes_max: 100,
            peers: vec![peer; 3],
            ..Status::default()
        };
        let codes = |change: fn(&mut Status)| {
            let mut status = sound.clone();
            change(&mut status);
            diagnose(&status).into_iter().map(|it| it.code).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(codes(|it| it.log_bytes = 49), "");
        assert_eq!(codes(|it| (it.stuck, it.throttled) = (true, true)), "stuck throttled");
        assert_eq!(codes(|it| (it.disk_free_bytes, it.disk_reserve_bytes) = (Some(20), 10)), "");
        assert_eq!(
            codes(|it| (it.disk_free_bytes, it.disk_reserve_bytes) = (Some(19), 10)),
            "disk_filling"
        );
        assert_eq!(codes(|it| it.peers[1].disk_full = true), "disk_filling");
        assert_eq!(codes(|it| (it.peers[1].disk_full, it.no_space) = (true, true)), "no_space");
        assert_eq!(codes(|it| it.level_held_back_by = vec![String::new()]), "level_held_back");
        assert_eq!(codes(|it| it.slots_differing = 1), "copies_differ");
        assert_eq!(codes(|it| it.log_bytes = 50), "log_filling");
        assert_eq!(codes(|it| it.certificate_seconds_left = Some(0)), "certificate_expired");
        assert_eq!(codes(|it| it.certificate_seconds_left = Some(60)), "certificate_expiring");
        assert_eq!(codes(|it| it.certificate_seconds_left = Some(8 * DAY_SECONDS)), "");
        assert_eq!(
            codes(|it| (it.log_bytes, it.disk_stalled) = (101, true)),
            "disk_stalled log_full"
        );
        assert_eq!(codes(|it| (it.primary, it.tentative) = (false, 2)), "no_primary unsettled");
        assert_eq!(codes(|it| (it.rebalancing, it.slots_short) = (true, 9)), "rebalancing");
        assert_eq!(codes(|it| it.failures_tolerated = 0), "fragile");
        assert_eq!(
            codes(|it| (it.failures_tolerated, it.peers[1].disk_stalled, it.peers[1].peer_id) =
                (0, true, "b".into())),
            "peer_disks_stalled"
        );
        assert_eq!(
            codes(
                |it| (it.peers[1].connected, it.slots_short, it.slots_unavailable) = (false, 9, 1)
            ),
            "unavailable peers_unreachable copies_missing"
        );
    }
}

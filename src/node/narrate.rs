//! Telling the log how joining goes, and of problems that last. A sound peer says nothing. The same
//! looks at the status feed the record of recent activity.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::activity::Totals;
use super::handle::Handle;
use crate::text::counted;
use crate::{PeerState, Severity, Status};

const INTERVAL: Duration = Duration::from_secs(1);
/// A problem is logged when it has been seen this often in a row, so that a restart passes unsaid.
const SIGHTINGS: u32 = 5;
/// The status of a large cluster is costly. While nothing happens, so many looks in a row do without it.
const SPARED_MAX: u32 = 9;
/// A peer may have many spaces, and `default` tells of the problems that they share.
const SPARED_IN_SPACE_MAX: u32 = 119;
/// Progress is logged at every so many looks.
const PROGRESS_LOOKS: u32 = 3;

#[derive(Default)]
struct Narrator {
    /// For each problem's code, how often it was seen in a row, and its last message.
    problems: BTreeMap<String, (u32, String)>,
    /// How often this peer was seen catching up, since it was last ready.
    catching_up: Option<u32>,
}

/// `is_new` means that the peer has founded or joined its cluster in this run.
/// The looks fall due at whole seconds after `origin`. It ends with the core.
pub(super) async fn narrate(handle: Handle, is_new: bool, origin: Instant) {
    let mut narrator = Narrator { catching_up: is_new.then_some(0), ..Narrator::default() };
    handle.activity.note_event(Severity::Notice, "This peer started.");
    let (mut before, mut spared) = (None::<Status>, 0);
    let spared_max = if handle.space().is_some() { SPARED_IN_SPACE_MAX } else { SPARED_MAX };
    let mut looks =
        interval_at(origin + Duration::from_secs(origin.elapsed().as_secs()) + INTERVAL, INTERVAL);
    looks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while !handle.is_stopped() {
        looks.tick().await;
        let (actions, is_quiet) = (
            handle.gauges.actions.load(Ordering::Relaxed),
            handle.gauges.is_quiet.load(Ordering::Relaxed),
        );
        let [reads, writes] = handle.meters.durations();
        handle.activity.note_totals(Totals { actions, reads, writes });
        let is_as_before =
            before.as_ref().is_some_and(|it| it.counters.actions_delivered == actions)
                && narrator.problems.is_empty()
                && !handle.has_ailing_space()
                && narrator.catching_up.is_none();
        spared = if is_quiet && is_as_before && spared < spared_max { spared + 1 } else { 0 };
        if spared == 0
            && let Ok(status) = handle.status().await
        {
            if let Some(before) = before.replace(status.clone()) {
                handle.activity.note_changes(&before, &status);
            }
            narrator.tell_progress(&status);
            narrator.tell_problems(status);
        }
    }
}

impl Narrator {
    fn tell_progress(&mut self, status: &Status) {
        let own = status.peers.iter().find(|peer| peer.peer_id == status.peer_id);
        if own.is_some_and(|own| own.state != PeerState::CatchingUp) {
            let is_ready = |_: &mut u32| status.primary;
            if let Some((own, _)) = own.zip(self.catching_up.take_if(is_ready)) {
                let (slots, keys) = (counted(own.slots, "slot"), counted(status.keys, "key"));
                tracing::info!(
                    "ready: this peer has weight {}, and holds {slots} with {keys}",
                    own.weight
                );
            }
            return;
        }
        let looks = self.catching_up.get_or_insert(0);
        *looks += 1;
        match own.filter(|own| own.slots_incoming > 0) {
            _ if *looks % PROGRESS_LOOKS != 1 => {}
            Some(own) => tracing::info!(
                "copying keys: {} of {} slots are whole, and {} have arrived",
                own.slots,
                own.slots + own.slots_incoming,
                counted(status.counters.versions_copied, "version")
            ),
            None if status.root.is_some() => {
                tracing::info!("catching up with the log: at revision {}", status.revision)
            }
            None => {}
        }
    }

    fn tell_problems(&mut self, status: Status) {
        let mut earlier = std::mem::take(&mut self.problems);
        for problem in status.problems.into_iter().filter(|it| it.severity != Severity::Notice) {
            let sightings = earlier.remove(&problem.code).map_or(1, |(it, _)| it.saturating_add(1));
            if sightings == SIGHTINGS {
                tracing::warn!(problem = problem.code, "{} {}", problem.message, problem.advice);
            }
            self.problems.insert(problem.code, (sightings, problem.message));
        }
        for (code, (_, message)) in earlier.into_iter().filter(|(_, (it, _))| *it >= SIGHTINGS) {
            tracing::info!(problem = code, "no longer so: {message}");
        }
    }
}

//! What peers tell each other of themselves on request. It changes too often to go in adverts.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

const ASKING_INTERVAL: Duration = Duration::from_millis(900);
/// An older answer is not shown.
const AGE_MAX: Duration = Duration::from_secs(10);
const VERSION_BYTES_MAX: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VitalsMessage {
    /// It carries the asker's last write.
    Ask(Revision),
    Tell(Vitals),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vitals {
    pub version: String,
    pub disk_taken_bytes: u64,
    pub disk_free_bytes: u64,
    /// How many revisions it was behind the asker when the question arrived.
    pub lag: u64,
}

/// The last answers of the other peers.
#[derive(Default)]
pub(super) struct Answers {
    asked_at: Option<Time>,
    answers: BTreeMap<MemberId, (Time, Vitals)>,
}

impl Answers {
    /// Returns whether it is time to ask again.
    pub fn may_ask(&mut self, now: Time) -> bool {
        self.answers.retain(|_, (at, _)| now - *at < AGE_MAX);
        let is_due = self.asked_at.is_none_or(|at| now - at >= ASKING_INTERVAL);
        self.asked_at = if is_due { Some(now) } else { self.asked_at };
        is_due
    }

    pub fn note(&mut self, now: Time, from: MemberId, vitals: Vitals) {
        if vitals.version.len() <= VERSION_BYTES_MAX {
            self.answers.insert(from, (now, vitals));
        }
    }

    pub fn of(&self, member: MemberId) -> Option<&Vitals> {
        self.answers.get(&member).map(|(_, vitals)| vitals)
    }
}

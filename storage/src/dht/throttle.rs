//! Holding this member's writes back, before the log, when the holders cannot take them.

use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Synchronizer;

use super::{Chore, Dht, Error};
use crate::catalog::Action;
use crate::model::Level;
use crate::txn::{Op, Txn};

/// Writers are slowed once a needed copy is behind by this share of the log's limit. Their rate
/// starts at so many bytes a second, and halves each time that it falls behind by that much more.
const LAG_FIRST: f64 = 1.0 / 8.0;
const RATE_FIRST: f64 = (128 << 20) as f64;
const LAG_PER_HALVING: f64 = 1.0 / 26.0;
/// No write delays the next for longer.
const DELAY_MAX: Duration = Duration::from_secs(2);
/// Writes may be this far ahead of the rate. Small ones may go ahead of a large one's delay too.
const BURST: Duration = Duration::from_millis(50);
const SMALL_BYTES_MAX: usize = 4096;
/// The most appends and other rewrites that may be unfinished. Each may write 1.5 MiB.
const REWRITES_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct Throttle {
    /// In bytes a second, while writers are slowed.
    rate: Option<f64>,
    /// When the writes so far will have been paid for.
    free_at: Time,
    is_low_on_space: bool,
    refuses_growth: bool,
}

impl Dht {
    /// Says whether this member's disk is nearly full.
    pub fn set_low_on_space(&mut self, is_low: bool) {
        self.throttle.is_low_on_space = is_low;
    }

    /// As far as this member knows. At level 1 it knows only of itself.
    pub fn is_low_on_space(&self, member: MemberId) -> bool {
        if member == self.me {
            self.throttle.is_low_on_space
        } else {
            self.catalog.low_on_space().contains(&member)
        }
    }

    /// Whether the cluster cannot do without the members whose disks are nearly full.
    pub fn refuses_growth(&self) -> bool {
        self.throttle.refuses_growth
    }

    /// Whether writers are being slowed to the pace of a copy that is needed.
    pub fn is_throttling(&self) -> bool {
        self.throttle.rate.is_some()
    }

    pub(super) fn review_throttle(&mut self, order: &mut Synchronizer) {
        let share =
            |revision| order.log_bytes_after(revision) as f64 / self.policy.log_bytes_max as f64;
        let lag =
            (share(self.catalog.floor()) > LAG_FIRST).then(|| self.needed_checkpoint().map(share));
        let excess = lag.flatten().map(|lag| lag - LAG_FIRST).filter(|&excess| excess > 0.0);
        self.throttle.rate =
            excess.map(|excess| RATE_FIRST * 0.5_f64.powf(excess.min(0.5) / LAG_PER_HALVING));

        let is_low = |member| self.view.reaches(member) && self.is_low_on_space(member);
        let members = || self.view.round_trips.keys().copied();
        self.throttle.refuses_growth = members().any(is_low)
            && (self.are_needed(is_low)
                || !order
                    .configuration()
                    .is_majority(&members().filter(|&it| !is_low(it)).collect()));
        let is_low = self.throttle.is_low_on_space;
        if self.catalog.level() >= Level::SECOND
            && is_low != self.catalog.low_on_space().contains(&self.me)
        {
            self.chore(order, Chore::Space, Action::LowSpace(is_low));
        }
    }

    /// How much memory works may hold before writes that would join them are held back.
    pub(super) fn works_bytes_max(&self) -> usize {
        8 * self.policy.memtable_bytes
    }

    /// Counts the write against the rate, unless it must wait or is refused.
    pub(super) fn admit_write(&mut self, txn: &Txn) -> Result<(), Error> {
        if self.throttle.refuses_growth && txn.may_grow() {
            return Err(Error::NoSpace);
        }
        let rewrites = txn.rewrites();
        let must_wait = || {
            let keys = txn.deciding_keys().chain(txn.ops().filter_map(Op::writes));
            self.replica
                .blocker(keys, self.holding().written(), self.delivered, &self.store.meter)
                .is_some()
        };
        if (rewrites > 0
            && rewrites + self.replica.rewrites().max(self.origin.rewrites()) > REWRITES_MAX)
            || (self.replica.bytes() > self.works_bytes_max() && must_wait())
        {
            return Err(Error::Throttled);
        }
        let Some(rate) = self.throttle.rate else { return Ok(()) };
        let bytes = txn.bytes();
        let credit = if bytes <= SMALL_BYTES_MAX { BURST + DELAY_MAX } else { Duration::ZERO };
        if self.throttle.free_at - self.now > BURST + credit {
            return Err(Error::Throttled);
        }
        let delay = Duration::from_secs_f64(bytes as f64 / rate).min(DELAY_MAX);
        self.throttle.free_at = self.throttle.free_at.max(self.now) + delay;
        Ok(())
    }
}

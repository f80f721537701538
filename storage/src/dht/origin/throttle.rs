//! Holding this member's writes back, before the log, when the replicas cannot take them.

use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Synchronizer;

use crate::catalog::Action;
use crate::dht::context::Context;
use crate::dht::outbox::{Chore, Outbox};
use crate::dht::redundancy::{are_needed, needed_checkpoint};
use crate::dht::request::Error;
use crate::dht::server::Local;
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
pub(in crate::dht) struct Throttle {
    /// In bytes a second, while writers are slowed.
    rate: Option<f64>,
    /// When the writes so far will have been paid for.
    free_at: Time,

    refuses_growth: bool,
}

impl Throttle {
    /// Whether the cluster cannot do without the members whose disks are nearly full.
    pub fn refuses_growth(&self) -> bool {
        self.refuses_growth
    }

    /// Whether writers are being slowed to the pace of a copy that is needed.
    pub fn is_throttling(&self) -> bool {
        self.rate.is_some()
    }

    /// Sets the rate from how far the needed copies lag, and logs any change in this disk's space.
    pub fn review(&mut self, cx: &Context, out: &mut Outbox, order: &Synchronizer) {
        let share =
            |revision| order.log_bytes_after(revision) as f64 / cx.policy.log_bytes_max as f64;
        let lag = (share(cx.catalog.floor()) > LAG_FIRST).then(|| needed_checkpoint(cx).map(share));
        let excess = lag.flatten().map(|lag| lag - LAG_FIRST).filter(|&excess| excess > 0.0);
        self.rate =
            excess.map(|excess| RATE_FIRST * 0.5_f64.powf(excess.min(0.5) / LAG_PER_HALVING));

        let is_low = |member| cx.view.reaches(member) && cx.is_low_on_space(member);
        let members = || cx.view.round_trips.keys().copied();
        self.refuses_growth = members().any(is_low)
            && (are_needed(cx, is_low)
                || !order
                    .configuration()
                    .is_majority(&members().filter(|&it| !is_low(it)).collect()));
        let is_low = cx.is_disk_low;
        if cx.catalog.level() >= Level::SECOND
            && is_low != cx.catalog.low_on_space().contains(&cx.me)
        {
            out.chore(Chore::Space, Action::LowSpace(is_low));
        }
    }

    /// Counts the write against the rate, unless it must wait or is refused.
    /// `own_rewrites` counts the rewrites of this member's requests that are under way.
    pub fn admit(
        &mut self,
        cx: &Context,
        local: Local<'_>,
        txn: &Txn,
        own_rewrites: usize,
    ) -> Result<(), Error> {
        if self.refuses_growth && txn.may_grow() {
            return Err(Error::NoSpace);
        }
        let rewrites = txn.rewrites();
        let must_wait = || {
            let keys = txn.deciding_keys().chain(txn.ops().filter_map(Op::writes));
            local
                .replica
                .blocker(keys, cx.holding().written(), cx.delivered, &local.store.meter)
                .is_some()
        };
        if (rewrites > 0 && rewrites + local.replica.rewrites().max(own_rewrites) > REWRITES_MAX)
            || (local.replica.bytes() > cx.policy.works_bytes_max() && must_wait())
        {
            return Err(Error::Throttled);
        }
        let Some(rate) = self.rate else { return Ok(()) };
        let bytes = txn.bytes();
        let credit = if bytes <= SMALL_BYTES_MAX { BURST + DELAY_MAX } else { Duration::ZERO };
        if self.free_at - cx.now > BURST + credit {
            return Err(Error::Throttled);
        }
        let delay = Duration::from_secs_f64(bytes as f64 / rate).min(DELAY_MAX);
        self.free_at = self.free_at.max(cx.now) + delay;
        Ok(())
    }
}

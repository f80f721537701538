//! What may have been written lately, as far as this member's own prefetches need to know.
//!
//! Unlike the catalog's table of recent writes, it is this member's alone, and also answers for ranges.

use std::collections::BTreeMap;
use std::ops::Bound;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use crate::model::{Key, Keys};

const BYTES_MAX: usize = 512 << 10;
/// What a key takes besides its own bytes.
const ENTRY_BYTES: usize = 64;
const RANGES_MAX: usize = 64;
/// A range in which more keys than this were written lately counts as written, which bounds the work.
const WALK_MAX: usize = 64;

/// Invariant: every possible write after `complete_after` is in `keys` or in `ranges`.
#[derive(Default)]
pub(super) struct Overwrites {
    /// After this time no prefetch can be under way, so writes are not kept.
    needed_until: Time,
    complete_after: Revision,
    /// The last revision that has been noted.
    last: Revision,
    keys: BTreeMap<Key, Revision>,
    ranges: Vec<(Revision, Keys)>,
    bytes: usize,
}

impl Overwrites {
    pub fn keep_until(&mut self, time: Time) {
        self.needed_until = self.needed_until.max(time);
    }

    pub fn note(&mut self, now: Time, revision: Revision, written: impl IntoIterator<Item = Keys>) {
        for keys in written {
            if now > self.needed_until || self.bytes > BYTES_MAX || self.ranges.len() >= RANGES_MAX
            {
                return self.forget_through(revision);
            }
            (self.last, self.bytes) = (revision, self.bytes + ENTRY_BYTES + keys.bytes());
            match keys.detached() {
                Keys::One(key) => drop(self.keys.insert(key, revision)),
                range => self.ranges.push((revision, range)),
            }
        }
    }

    pub fn forget_through(&mut self, revision: Revision) {
        *self =
            Self { needed_until: self.needed_until, complete_after: revision, ..Self::default() };
    }

    pub fn is_unwritten_after(&self, at: Revision, keys: &Keys) -> bool {
        let end = keys.end();
        let from_start =
            self.keys.range::<Key, _>((Bound::Included(keys.start()), Bound::Unbounded));
        let mut within =
            from_start.take_while(|(key, _)| end.as_ref().is_none_or(|end| *key < end)).enumerate();
        at >= self.complete_after
            && (at >= self.last
                || within.all(|(passed, (_, &written))| written <= at && passed < WALK_MAX))
            && self.ranges.iter().all(|(written, range)| *written <= at || !range.meets(keys))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_never_takes_written_keys_for_unwritten_however_much_it_forgets() {
        let (mut rng, mut table, mut log, mut confirmed) =
            (fastrand::Rng::with_seed(16), Overwrites::default(), Vec::new(), 0);
        let draw = |rng: &mut fastrand::Rng| {
            let key = format!("{:03}", rng.u32(..1000));
            if rng.u8(..20) == 0 {
                Keys::prefix(&key.as_bytes()[..2])
            } else {
                Keys::One(key.into())
            }
        };
        for step in 1..5000 {
            let now = Time::ZERO + Duration::from_secs(step);
            if rng.u8(..20) == 0 {
                table.keep_until(now + Duration::from_secs(100));
            }
            log.push(draw(&mut rng));
            table.note(now, Revision(step), log.last().cloned());
            let (asked, at) = (draw(&mut rng), step.saturating_sub(rng.u64(..200)));
            if table.is_unwritten_after(Revision(at), &asked) {
                assert!(log[at as usize..].iter().all(|it| !it.overlaps(&asked)));
                confirmed += 1;
            }
        }
        assert!(confirmed > 2000, "{confirmed}");
    }
}

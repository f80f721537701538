//! Comparing this member's slots with other replicas, slowly, and condemning a copy that most others contradict.
//!
//! Each slot is compared with its next replica in the order of the members' numbers, so every copy is read
//! about twice. They compare the live keys with their values, at this member's last checkpoint. Further
//! replicas are asked only about the slots that differ.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;

use super::context::Context;
use super::ids::TaskId;
use super::message::{Message, Tag};
use super::outbox::Outbox;
use super::source::is_whole;
use crate::catalog::Action;
use crate::model::{Key, Level, Slot, SlotSet};
use crate::store::{Digest, Digests, Inventory, Split, Store, Stretch};

/// The first pass begins at most this long after the start, since a peer may never run for a whole interval.
const FIRST_DELAY: Duration = Duration::from_secs(600);
/// The pause between two stretches. It is shorter if the interval is less than `PAUSES_MIN` times as long.
const PAUSE: Duration = Duration::from_millis(250);
const PAUSES_MIN: u32 = 100;
const TIMEOUT: Duration = Duration::from_secs(30);
/// After this many failures in a row, a partner's slots wait for the next pass.
const FAILURES_MAX: u32 = 40;

/// Invariant: a copy is condemned only if most copies of its slot, and at least two, have the same digest of
/// a stretch, and it has another.
#[derive(Default)]
pub(super) struct Scrubber {
    /// When the next pass begins.
    due_at: Option<Time>,
    /// The slots that this pass has yet to begin with.
    unchecked: Option<SlotSet>,
    /// Whether this pass has had to leave some out.
    is_partial: bool,
    pairing: Option<Pairing>,
    /// The slots whose copies differ with no majority of them agreeing, until a pass finds that they agree.
    differing: SlotSet,
}

/// The comparison of some slots with one replica.
struct Pairing {
    partner: MemberId,
    slots: SlotSet,
    from: Key,
    failures: u32,
    step: Step,
}

enum Step {
    Resting {
        until: Time,
    },
    /// With the revision that had been delivered when it began.
    Listing(TaskId, Stretch, Revision),
    Comparing(Box<Comparison>),
}

struct Comparison {
    stretch: Stretch,
    own: Inventory,
    /// The slots that differ, each with the digests that have been heard, until most copies agree.
    disputed: BTreeMap<Slot, Vec<(MemberId, Digest)>>,
    /// The replicas that have been asked about those.
    asked: MemberSet,
    question: Question,
}

struct Question {
    to: MemberId,
    slots: SlotSet,
    split: Split,
    tag: Tag,
    sent_at: Time,
}

impl Scrubber {
    pub fn differing(&self, cx: &Context) -> SlotSet {
        self.differing & cx.holding().current
    }

    /// Takes the next step, if it is due. `checkpoint` is the revision of the last one on disk.
    pub fn advance(&mut self, cx: &Context, out: &mut Outbox, checkpoint: Revision) {
        let Some(interval) =
            cx.policy.scrub_interval.filter(|_| cx.catalog.level() >= Level::SECOND)
        else {
            return;
        };
        if self.unchecked.is_none()
            && cx.is_primary
            && cx.now >= *self.due_at.get_or_insert(cx.now + interval.min(FIRST_DELAY))
        {
            (self.due_at, self.unchecked, self.is_partial) =
                (Some(cx.now + interval), Some(cx.holding().current), false);
        }
        let Some(pairing) = &mut self.pairing else { return self.pair(cx, out) };
        let shared = pairing.slots
            & cx.holding().current
            & cx.catalog.ring().holding(pairing.partner).current;
        match &pairing.step {
            Step::Resting { until } if cx.now < *until => {}
            Step::Resting { .. } if shared.is_empty() || pairing.failures >= FAILURES_MAX => {
                self.is_partial |= !pairing.slots.is_empty();
                self.pairing = None;
            }
            Step::Resting { .. } => {
                self.is_partial |= shared != pairing.slots;
                let stretch = Stretch {
                    slots: shared,
                    at: checkpoint,
                    from: pairing.from.clone(),
                    end: None,
                    salt: cx.salt(),
                    with_values: true,
                };
                let task = out.inventory(stretch.clone(), cx.policy.inventory_stride(true));
                (pairing.slots, pairing.step) =
                    (shared, Step::Listing(task, stretch, cx.delivered));
            }
            Step::Comparing(it)
                if cx.now - it.question.sent_at > TIMEOUT || !cx.view.reaches(it.question.to) =>
            {
                pairing.fail(cx)
            }
            Step::Listing(..) | Step::Comparing(_) => {}
        }
    }

    /// Chooses the next partner, or ends the pass.
    fn pair(&mut self, cx: &Context, out: &mut Outbox) {
        let Some(unchecked) = &mut self.unchecked else { return };
        match next_replica(cx, *unchecked, &MemberSet::new()) {
            Some((partner, slots)) => {
                *unchecked -= slots;
                self.pairing = Some(Pairing {
                    partner,
                    slots,
                    from: Key::new(),
                    failures: 0,
                    step: Step::Resting { until: cx.now },
                });
            }
            None => {
                let elsewhere = cx.catalog.ring().served_where(|member| member != cx.me);
                out.counters.scrubs += u64::from(!self.is_partial && !unchecked.meets(elsewhere));
                self.unchecked = None;
            }
        }
    }

    pub fn awaits(&self, task: TaskId) -> bool {
        matches!(self.pairing, Some(Pairing { step: Step::Listing(awaited, ..), .. }) if awaited == task)
    }

    /// Takes the inventory that it [awaits](Self::awaits).
    pub fn handle_inventory(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        own: Inventory,
    ) {
        let pairing = self.pairing.as_mut().expect("it awaits one");
        match &pairing.step {
            Step::Listing(_, stretch, since) if is_whole(cx, store, stretch, *since) => {
                let stretch = Stretch { end: own.end.clone(), ..stretch.clone() };
                let question = ask(cx, out, &stretch, pairing.partner, stretch.slots, Split::None);
                pairing.step = Step::Comparing(Box::new(Comparison {
                    stretch,
                    own,
                    disputed: BTreeMap::new(),
                    asked: MemberSet::new(),
                    question,
                }));
            }
            _ => pairing.fail(cx),
        }
    }

    /// Without digests, the replica has refused.
    pub fn handle_compared(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        tag: Tag,
        theirs: Option<&Digests>,
    ) {
        let Some(pairing) = &mut self.pairing else { return };
        let Step::Comparing(comparison) = &mut pairing.step else { return };
        let Comparison { stretch, own, disputed, asked, question } = &mut **comparison;
        if question.tag != tag {
            return;
        }
        let is_sound = |it: &&Digests| {
            it.parts.len() == question.split.parts()
                && it.end.as_ref().is_none_or(|end| *end > stretch.from)
        };
        let Some(theirs) = theirs.filter(is_sound) else { return pairing.fail(cx) };
        let is_cut = own.cut(theirs.end.as_ref());
        stretch.end.clone_from(&own.end);
        let mine = own.digests(question.split);
        if question.split == Split::None && mine == *theirs {
            return self.finish_stretch(cx);
        } else if question.split == Split::None || (is_cut && question.to != pairing.partner) {
            disputed.clear();
            *asked = MemberSet::new();
            *question = ask(cx, out, stretch, pairing.partner, stretch.slots, Split::Slots);
            return;
        }
        asked.insert(question.to);
        let mut wrong = BTreeMap::<MemberId, SlotSet>::new();
        for slot in question.slots.iter() {
            let heard =
                disputed.entry(slot).or_insert_with(|| vec![(cx.me, mine.parts[slot.index()])]);
            heard.push((question.to, theirs.parts[slot.index()]));
            if let Some(odd) = outvoted(cx, slot, heard) {
                for member in odd {
                    wrong.entry(member).or_default().insert(slot);
                }
                disputed.remove(&slot);
            }
        }
        for (member, slots) in wrong {
            tracing::warn!(
                peer = name(cx, member),
                slots = slots.len(),
                "a peer's copy of some keys differs from most others, so it will copy them anew"
            );
            out.counters.differences += slots.len() as u64;
            out.proposals.push(Action::Condemn { member, slots, at: stretch.at });
            (pairing.slots, self.differing) = (pairing.slots - slots, self.differing - slots);
        }
        if let Some((next, slots)) = next_replica(cx, disputed.keys().copied().collect(), asked) {
            *question = ask(cx, out, stretch, next, slots, Split::Slots);
            return;
        }
        for slot in std::mem::take(disputed).into_keys() {
            pairing.slots -= note_unresolved(&mut self.differing, cx, out, pairing.partner, slot);
        }
        self.finish_stretch(cx);
    }

    fn finish_stretch(&mut self, cx: &Context) {
        let Some(Pairing { slots, from, failures, step, .. }) = &mut self.pairing else { return };
        let Step::Comparing(comparison) = std::mem::replace(step, rest(cx)) else { return };
        match comparison.own.end {
            Some(end) => (*from, *failures) = (end, 0),
            None => {
                self.differing -= *slots;
                self.pairing = None;
            }
        }
    }
}

impl Pairing {
    /// The stretch is tried again, at a later checkpoint if there is one by then.
    fn fail(&mut self, cx: &Context) {
        (self.failures, self.step) = (self.failures + 1, rest(cx));
    }
}

fn rest(cx: &Context) -> Step {
    Step::Resting {
        until: cx.now + cx.policy.scrub_interval.map_or(PAUSE, |it| PAUSE.min(it / PAUSES_MIN)),
    }
}

fn ask(
    cx: &Context,
    out: &mut Outbox,
    stretch: &Stretch,
    to: MemberId,
    slots: SlotSet,
    split: Split,
) -> Question {
    let tag = out.next_tag(cx);
    out.send(cx, to, Message::Compare(tag, Box::new(Stretch { slots, ..stretch.clone() }), split));
    Question { to, slots, split, tag, sent_at: cx.now }
}

/// The first sound member after this one, other than `except`, that holds some of the slots, with those.
fn next_replica(cx: &Context, slots: SlotSet, except: &MemberSet) -> Option<(MemberId, SlotSet)> {
    let holdings =
        cx.catalog.ring().holdings().map(|(member, holding)| (member, holding.current & slots));
    holdings
        .filter(|(member, held)| {
            *member != cx.me
                && !except.contains(*member)
                && cx.view.is_sound(*member)
                && !held.is_empty()
        })
        .min_by_key(|(member, _)| (*member < cx.me, *member))
}

/// The members whose copies are wrong, if all that were heard agree or if most of the slot's copies do.
fn outvoted(cx: &Context, slot: Slot, heard: &[(MemberId, Digest)]) -> Option<Vec<MemberId>> {
    let holders = cx.catalog.ring().holdings().filter(|(_, it)| it.current.contains(slot));
    let copies = holders.count().max(cx.catalog.copies_wanted());
    let is_right = |(_, digest): &&(MemberId, Digest)| {
        let agreeing = heard.iter().filter(|(_, other)| other == digest).count();
        agreeing == heard.len() || (agreeing >= 2 && agreeing * 2 > copies)
    };
    let (_, right) = heard.iter().find(is_right)?;
    Some(heard.iter().filter(|(_, digest)| digest != right).map(|(member, _)| *member).collect())
}

/// Reports a slot of which no majority of the copies agrees, and returns it.
fn note_unresolved(
    differing: &mut SlotSet,
    cx: &Context,
    out: &mut Outbox,
    partner: MemberId,
    slot: Slot,
) -> SlotSet {
    tracing::warn!(
        peer = name(cx, partner),
        slot = slot.index(),
        "this peer's copy of some keys differs from another peer's, and the other copies do not tell which is right"
    );
    out.counters.differences += 1;
    differing.insert(slot);
    slot.into()
}

fn name(cx: &Context, member: MemberId) -> &str {
    cx.catalog.members().get(&member).map_or("", |it| &it.profile.name)
}

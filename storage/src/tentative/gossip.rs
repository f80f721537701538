//! Anti-entropy. Members tell their neighbours what they have, and each pulls what it lacks from
//! one neighbour at a time, so that nothing is sent twice.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pulsetree_base::tentative::{Author, Id};
use pulsetree_base::{MemberId, Time, codec};

use super::context::{Context, Outbox, Output};
use super::copy::{Kind, Replay};
use super::local::Local;
use super::message::{Message, Offer, Summary};
use super::record::Tentative;
use crate::dht::View;
use crate::disk::StoreError;

const NEWS_INTERVAL: Duration = Duration::from_millis(20);
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(2);

/// Invariants:
/// - It pulls from one neighbour at a time, unless that one has been silent for too long.
/// - The backlog gets each author's transactions in order, and none before those that it read from.
/// - It takes a neighbour's changes to a copy only outside the primary component.
#[derive(Default)]
pub(super) struct Gossip {
    neighbours: Vec<MemberId>,
    /// The last summary of each neighbour that may have something to pull.
    heard: BTreeMap<MemberId, Box<Summary>>,
    /// The neighbour that the last pull went to, and until when its offer is awaited.
    pulling: Option<(MemberId, Time)>,
    pulls: u64,
    has_news: bool,
    told_at: Time,
    /// The copies that offers have moved on since [`Self::take_advanced`].
    advanced: Vec<Kind>,
}

impl Gossip {
    pub fn poll_timeout(&self) -> Option<Time> {
        self.has_news.then(|| self.told_at + NEWS_INTERVAL)
    }

    /// The backlog has a new transaction of this member's own.
    pub fn note_news(&mut self) {
        self.has_news = true;
    }

    pub fn take_advanced(&mut self) -> Vec<Kind> {
        std::mem::take(&mut self.advanced)
    }

    pub fn set_neighbours(&mut self, neighbours: Vec<MemberId>) {
        self.heard.retain(|member, _| neighbours.contains(member));
        self.pulling.take_if(|(member, _)| !neighbours.contains(member));
        self.has_news |= neighbours.iter().any(|member| !self.neighbours.contains(member));
        self.neighbours = neighbours;
    }

    /// Tells the neighbours what this member has, if it is time to.
    pub fn announce(&mut self, cx: &Context, out: &mut Outbox, local: &Local) {
        if cx.now - self.told_at < if self.has_news { NEWS_INTERVAL } else { REPEAT_INTERVAL } {
            return;
        }
        (self.has_news, self.told_at) = (false, cx.now);
        let has_copies = !local.outcomes.is_blank() || !local.mirror.prefixes().is_empty();
        if local.backlog.unsettled_count() > 0 || (has_copies && !cx.is_primary) {
            let message = Message::Have(summary(cx, local));
            for &to in &self.neighbours {
                out.outputs.push_back(Output::Send { to, message: message.clone() });
            }
        }
    }

    /// Asks a neighbour that has something which this member lacks.
    pub fn pull(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &Local,
        view: &View,
    ) -> Result<(), StoreError> {
        if let Some((silent, _)) = self.pulling.take_if(|(_, until)| cx.now >= *until) {
            self.heard.remove(&silent);
        }
        while self.pulling.is_none() && local.has_room(cx) {
            // The nearest neighbour is asked, and those that are equally near take turns.
            let cost = |member: &&MemberId| {
                let turn = (u64::from(member.0) + 1).wrapping_mul(self.pulls) % 7;
                (view.round_trips.get(member), turn)
            };
            let Some(&from) = self.heard.keys().min_by_key(cost) else { break };
            let (theirs, mut own) = (&self.heard[&from], summary(cx, local));
            let mut extents = theirs.extents.iter().flatten().zip(own.extents.iter().flatten());
            let mut is_wanted = extents.any(|(theirs, own)| theirs.can_advance(own));
            for (&author, &sequence) in &theirs.highest {
                let highest = *own.highest.entry(author).or_insert(highest(local, author)?);
                is_wanted |= highest < sequence && local.backlog.memory < cx.policy.backlog_bytes;
            }
            if is_wanted {
                self.pulls += 1;
                self.pulling = Some((from, cx.now + view.timeout(TIMEOUT, 2)));
                let message = Message::Pull(self.pulls.wrapping_add(cx.author.0), own);
                out.outputs.push_back(Output::Send { to: from, message });
            } else {
                self.heard.remove(&from);
            }
        }
        Ok(())
    }

    pub fn handle_message(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
        from: MemberId,
        message: Message,
    ) -> Result<(), StoreError> {
        match message {
            Message::Have(summary) => {
                if self.neighbours.contains(&from) {
                    self.heard.insert(from, summary);
                }
            }
            Message::Pull(number, summary) => {
                let message = Message::Offer(number, Box::new(offer(cx, local, &summary)?));
                out.outputs.push_back(Output::Send { to: from, message });
            }
            Message::Offer(number, offer) => {
                // A late offer counts too, or a link that is slower than the timeout would carry
                // nothing. One from before a restart does not: it may skip what the restart has lost.
                let pull = number.wrapping_sub(cx.author.0);
                if pull <= self.pulls {
                    let is_news = local.has_room(cx) && self.take_offer(cx, local, *offer)?;
                    self.pulling.take_if(|(asked, _)| *asked == from && pull == self.pulls);
                    self.has_news |= is_news;
                    self.heard.retain(|&member, _| is_news || member != from);
                }
            }
        }
        Ok(())
    }

    /// Returns whether the offer brought anything.
    fn take_offer(
        &mut self,
        cx: &Context,
        local: &mut Local,
        offer: Offer,
    ) -> Result<bool, StoreError> {
        let mut is_news = false;
        for (kind, replay) in Kind::ALL.into_iter().zip(offer.replays) {
            let Some(Replay { after, through, mut records }) = replay else { continue };
            let through = through.min(local.ceiling(kind));
            let position = local.copy(kind).0.position();
            if (after..through).contains(&position) && !cx.is_primary {
                records.retain(|it| position < it.mod_revision && it.mod_revision <= through);
                local.advance(cx, kind, &records, through)?;
                self.advanced.push(kind);
                is_news = true;
            }
        }
        for tentative in offer.tentatives {
            if local.backlog.memory >= cx.policy.backlog_bytes
                || tentative.check(codec::encode(&tentative).len()).is_err()
            {
                break;
            }
            if tentative.id.sequence > highest(local, tentative.id.author)? {
                local.insert(tentative);
                is_news = true;
            }
        }
        Ok(is_news)
    }
}

fn summary(cx: &Context, local: &Local) -> Box<Summary> {
    let Local { backlog, outcomes, mirror, .. } = local;
    let highest = backlog.firsts().map(|it| (it.id.author, backlog.highest(it.id.author)));
    let extents = (!cx.is_primary).then(|| [outcomes, mirror].map(|copy| copy.extent().clone()));
    Box::new(Summary { highest: highest.collect(), extents })
}

/// The last of the author's transactions that this member holds, or knows to be settled.
fn highest(local: &Local, author: Author) -> Result<u64, StoreError> {
    match local.backlog.highest(author) {
        0 => Ok(local.progress(author)?.0.settled),
        held => Ok(held),
    }
}

/// Collects about one chunk of what the puller lacks.
fn offer(cx: &Context, local: &Local, theirs: &Summary) -> Result<Offer, StoreError> {
    let next = |id: Id| {
        let entry =
            local.backlog.after(id).next().filter(|it| it.tentative.id.author == id.author)?;
        Some((entry.tentative.clock, entry.tentative.id))
    };
    let had = |it: &Tentative| Id {
        sequence: theirs.highest.get(&it.id.author).copied().unwrap_or(0),
        ..it.id
    };
    let mut heads: BTreeSet<_> = local.backlog.firsts().map(had).filter_map(next).collect();
    let (mut offer, mut bytes) = (Offer { tentatives: Vec::new(), replays: [None, None] }, 0);
    while bytes < cx.policy.chunk_bytes
        && let Some(entry) = heads.pop_first().and_then(|(_, id)| local.backlog.get(id))
    {
        bytes += entry.bytes;
        heads.extend(next(entry.tentative.id));
        offer.tentatives.push(entry.tentative.clone());
    }
    for (index, extent) in theirs.extents.iter().flatten().enumerate() {
        offer.replays[index] = [&local.outcomes, &local.mirror][index].replay(
            &local.table,
            extent,
            cx.policy.chunk_bytes,
        )?;
    }
    Ok(offer)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tentative::testing::*;

    const A: MemberId = MemberId(0);
    const B: MemberId = MemberId(1);

    fn sent(out: &mut Outbox) -> Option<Message> {
        out.outputs.pop_front().map(|output| match output {
            Output::Send { message, .. } => message,
            other => panic!("gossip only sends, but gave {other:?}"),
        })
    }

    /// A accepts two writes and announces them, and B pulls. Returns B, with A's offer to it.
    fn pulled() -> (Context, Local, Gossip, Message) {
        let ((mut a_cx, mut out, mut a_local), mut a) = (member(1), Gossip::default());
        let ((b_cx, _, mut b_local), mut b) = (member(1000), Gossip::default());
        accept(&a_cx, &mut a_local, [vec![put("a", "1")], vec![put("a", "2")]]);
        a.set_neighbours(vec![B]);
        b.set_neighbours(vec![A]);
        a_cx.now = a_cx.now + NEWS_INTERVAL;
        a.announce(&a_cx, &mut out, &a_local);
        let have = sent(&mut out).unwrap();
        b.handle_message(&b_cx, &mut out, &mut b_local, A, have).unwrap();
        b.pull(&b_cx, &mut out, &b_local, &View::default()).unwrap();
        let pull = sent(&mut out).unwrap();
        a.handle_message(&a_cx, &mut out, &mut a_local, B, pull).unwrap();
        (b_cx, b_local, b, sent(&mut out).unwrap())
    }

    #[test]
    fn a_neighbour_pulls_what_it_lacks_once() {
        let ((cx, mut local, mut gossip, offer), mut out) = (pulled(), Outbox::default());
        for _ in 0..2 {
            gossip.handle_message(&cx, &mut out, &mut local, A, offer.clone()).unwrap();
            gossip.pull(&cx, &mut out, &local, &View::default()).unwrap();
            assert_eq!((local.backlog.unsettled_count(), sent(&mut out)), (2, None));
        }
    }

    #[test]
    fn an_offer_to_an_earlier_run_is_ignored() {
        let ((.., offer), (cx, mut out, mut local)) = (pulled(), member(2000));
        Gossip::default().handle_message(&cx, &mut out, &mut local, A, offer).unwrap();
        assert_eq!(local.backlog.unsettled_count(), 0);
    }
}

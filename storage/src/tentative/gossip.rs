//! Anti-entropy. Members tell their neighbours what they have, and each pulls what it lacks from
//! one neighbour at a time, so that nothing is sent twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time, codec};
use serde::{Deserialize, Serialize};

use super::copy::{Extent, Kind, Replay};
use super::{Author, Id, Offline, Output, Tentative};
use crate::dht::Dht;
use crate::disk::StoreError;

const NEWS_INTERVAL: Duration = Duration::from_millis(20);
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(2);
const KINDS: [Kind; 2] = [Kind::Outcomes, Kind::Mirror];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Have(Box<Summary>),
    /// With a number that the offer repeats. They count up from that of the run's author.
    Pull(u64, Box<Summary>),
    Offer(u64, Box<Offer>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// A version vector. Whatever it does not hold below these has been settled.
    highest: BTreeMap<Author, u64>,
    /// Its ledger and its mirror, unless it is in the primary component.
    extents: Option<[Extent; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// In the order of the overlay, so that none comes without those that it read from.
    tentatives: Vec<Arc<Tentative>>,
    replays: [Option<Replay>; 2],
}

#[derive(Default)]
pub(super) struct Gossip {
    neighbours: Vec<MemberId>,
    /// The last that each has told, while it may have something to pull.
    heard: BTreeMap<MemberId, Box<Summary>>,
    /// From whom, and until when. It is the last of the `pulls`.
    pulling: Option<(MemberId, Time)>,
    pulls: u64,
    pub has_news: bool,
    told_at: Time,
}

impl Gossip {
    pub fn poll_timeout(&self) -> Option<Time> {
        self.has_news.then(|| self.told_at + NEWS_INTERVAL)
    }
}

impl Offline {
    pub fn set_neighbours(&mut self, neighbours: Vec<MemberId>) {
        let gossip = &mut self.gossip;
        gossip.heard.retain(|member, _| neighbours.contains(member));
        gossip.pulling.take_if(|(member, _)| !neighbours.contains(member));
        gossip.has_news |= neighbours.iter().any(|member| !gossip.neighbours.contains(member));
        gossip.neighbours = neighbours;
    }

    fn summary(&self, dht: &Dht) -> Box<Summary> {
        let highest =
            self.backlog.firsts().map(|it| (it.id.author, self.backlog.highest(it.id.author)));
        let extents = (!dht.is_primary())
            .then(|| [&self.outcomes, &self.mirror].map(|copy| copy.extent().clone()));
        Box::new(Summary { highest: highest.collect(), extents })
    }

    fn highest(&self, author: Author) -> Result<u64, StoreError> {
        match self.backlog.highest(author) {
            0 => Ok(self.progress(author)?.0.settled),
            held => Ok(held),
        }
    }

    pub(super) fn gossip(&mut self, dht: &Dht) -> Result<(), StoreError> {
        let (now, gossip) = (self.now, &mut self.gossip);
        if now - gossip.told_at >= if gossip.has_news { NEWS_INTERVAL } else { REPEAT_INTERVAL } {
            (gossip.has_news, gossip.told_at) = (false, now);
            let has_copies = !self.outcomes.is_blank() || !self.mirror.prefixes().is_empty();
            if self.unsettled() > 0 || (has_copies && !dht.is_primary()) {
                let message = Message::Have(self.summary(dht));
                let sends = self
                    .gossip
                    .neighbours
                    .iter()
                    .map(|&to| Output::Send { to, message: message.clone() });
                self.outputs.extend(sends);
            }
        }
        let gossip = &mut self.gossip;
        gossip
            .pulling
            .take_if(|(_, until)| now >= *until)
            .map(|(silent, _)| gossip.heard.remove(&silent));
        while self.gossip.pulling.is_none() && self.has_room() {
            // The nearest, and of those that are equally near each in turn.
            let cost = |member: &&MemberId| {
                (
                    dht.round_trip(**member),
                    (u64::from(member.0) + 1).wrapping_mul(self.gossip.pulls) % 7,
                )
            };
            let Some(&from) = self.gossip.heard.keys().min_by_key(cost) else { break };
            let (theirs, mut own) = (&self.gossip.heard[&from], self.summary(dht));
            let mut extents = theirs.extents.iter().flatten().zip(own.extents.iter().flatten());
            let mut is_wanted = extents.any(|(theirs, own)| theirs.can_advance(own));
            for (&author, &sequence) in &theirs.highest {
                let highest = *own.highest.entry(author).or_insert(self.highest(author)?);
                is_wanted |= highest < sequence && self.backlog.memory < self.policy.backlog_bytes;
            }
            if is_wanted {
                self.gossip.pulls += 1;
                self.gossip.pulling = Some((from, now + dht.timeout(TIMEOUT, 2)));
                self.outputs.push_back(Output::Send {
                    to: from,
                    message: Message::Pull(self.gossip.pulls.wrapping_add(self.last.author.0), own),
                });
            } else {
                self.gossip.heard.remove(&from);
            }
        }
        Ok(())
    }

    pub(super) fn hear(
        &mut self,
        dht: &mut Dht,
        from: MemberId,
        message: Message,
    ) -> Result<(), StoreError> {
        match message {
            Message::Have(summary) if self.gossip.neighbours.contains(&from) => {
                drop(self.gossip.heard.insert(from, summary))
            }
            Message::Have(_) => {}
            Message::Pull(number, summary) => {
                let message = Message::Offer(number, Box::new(self.offer(&summary)?));
                self.outputs.push_back(Output::Send { to: from, message });
            }
            // A late one counts too, or a link that is slower than the patience would carry nothing.
            // One from before a restart does not: it may skip what the restart has lost.
            Message::Offer(number, offer)
                if number.wrapping_sub(self.last.author.0) <= self.gossip.pulls =>
            {
                let is_news = self.has_room() && self.take_offer(dht, *offer)?;
                let gossip = &mut self.gossip;
                gossip.pulling.take_if(|(asked, _)| {
                    *asked == from && number.wrapping_sub(self.last.author.0) == gossip.pulls
                });
                gossip.has_news |= is_news;
                gossip.heard.retain(|&member, _| is_news || member != from);
            }
            Message::Offer(..) => {}
        }
        Ok(())
    }

    fn offer(&self, theirs: &Summary) -> Result<Offer, StoreError> {
        let next = |id: Id| {
            let entry =
                self.backlog.after(id).next().filter(|it| it.tentative.id.author == id.author)?;
            Some((entry.tentative.clock, entry.tentative.id))
        };
        let had = |it: &Tentative| Id {
            sequence: theirs.highest.get(&it.id.author).copied().unwrap_or(0),
            ..it.id
        };
        let mut heads: BTreeSet<_> = self.backlog.firsts().map(had).filter_map(next).collect();
        let (mut offer, mut bytes) = (Offer { tentatives: Vec::new(), replays: [None, None] }, 0);
        while bytes < self.policy.chunk_bytes
            && let Some(entry) = heads.pop_first().and_then(|(_, id)| self.backlog.get(id))
        {
            bytes += entry.bytes;
            heads.extend(next(entry.tentative.id));
            offer.tentatives.push(entry.tentative.clone());
        }
        for (index, extent) in theirs.extents.iter().flatten().enumerate() {
            offer.replays[index] = [&self.outcomes, &self.mirror][index].replay(
                &self.table,
                extent,
                self.policy.chunk_bytes,
            )?;
        }
        Ok(offer)
    }

    /// Returns whether it brought anything.
    fn take_offer(&mut self, dht: &mut Dht, offer: Offer) -> Result<bool, StoreError> {
        let mut is_news = false;
        for (kind, replay) in KINDS.into_iter().zip(offer.replays) {
            let Some(Replay { after, through, mut records }) = replay else { continue };
            let through = through.min(self.ceiling(kind));
            let (copy, _) = self.copy(kind);
            let position = copy.position();
            if (after..through).contains(&position) && !dht.is_primary() {
                records.retain(|it| position < it.mod_revision && it.mod_revision <= through);
                copy.following.reset(dht);
                self.advance(dht, kind, &records, through)?;
                is_news = true;
            }
        }
        for tentative in offer.tentatives {
            if self.backlog.memory >= self.policy.backlog_bytes
                || tentative.check(codec::encode(&tentative).len()).is_err()
            {
                break;
            }
            if tentative.id.sequence > self.highest(tentative.id.author)? {
                self.backlog.insert(&mut self.table, tentative);
                is_news = true;
            }
        }
        Ok(is_news)
    }
}

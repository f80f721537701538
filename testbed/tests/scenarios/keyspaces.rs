//! Two peers that each run two keyspaces over one link, with no core around them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pulsetree::node::keyspace::{Keyspace, Message, Network, Output, Topology, Writes};
use pulsetree::node::{LogJob, Receipt};
use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_pulse::Snapshot;
use pulsetree_storage::catalog::{Action, Catalog, Replicas};
use pulsetree_storage::dht::{Policy, Reply, Request, RequestId};
use pulsetree_storage::model::Level;
use pulsetree_storage::txn::OpResult;
use pulsetree_testbed::sim::{SimDisk, profile};

use crate::support::*;

/// Each message has its keyspace and its sender's number there. Peer `n` founds keyspace `n`, and
/// so is member 0 of that one and member 1 of the other.
type Link = VecDeque<(usize, MemberId, Message)>;

struct Port<'a> {
    link: &'a mut Link,
    keyspace: usize,
    me: MemberId,
}

impl Network for Port<'_> {
    fn survey(&mut self, _: Time, keyspace: &Keyspace, _: bool) -> Option<Topology> {
        let epoch = keyspace.order().epoch();
        Some(Topology {
            round_trips: [(A, Duration::ZERO), (B, Duration::ZERO)].into(),
            root: (epoch.0 > 0).then_some((epoch, A)),
            children: if self.me == A { vec![B] } else { Vec::new() },
            ..Topology::default()
        })
    }

    fn is_open(&self) -> bool {
        true
    }

    fn send(&mut self, _: MemberId, message: Message) {
        self.link.push_back((self.keyspace, self.me, message));
    }
}

#[derive(Default)]
struct Pair {
    now: Time,
    link: Link,
    members: BTreeMap<(usize, MemberId), (Keyspace, SimDisk)>,
}

impl Pair {
    fn start(&mut self, keyspace: usize, me: MemberId, base: Snapshot) {
        let disk = SimDisk::new(base, BTreeMap::new());
        let (boot, policy) =
            (disk.boot(me, me.0.into(), Duration::ZERO).keyspace, Policy::default());
        let started = Keyspace::new(self.now, me, Incarnation(1), boot, policy, Vec::new(), 0);
        self.members.insert((keyspace, me), (started.unwrap(), disk));
    }

    /// Gives every keyspace of both peers a turn, and returns any reply.
    fn step(&mut self) -> Option<Reply> {
        self.now = self.now + Duration::from_millis(5);
        for (keyspace, from, message) in self.link.drain(..) {
            if let Some((to, _)) = self.members.get_mut(&(keyspace, MemberId(1 - from.0))) {
                to.handle_message(self.now, from, message);
            }
        }
        let mut reply = None;
        for (&(keyspace, me), (member, disk)) in &mut self.members {
            member.turn(self.now, &mut Port { link: &mut self.link, keyspace, me }).unwrap();
            let Writes { log, store, .. } = member.take_writes(self.now);
            if let Some(id) = log.as_ref().map(|write| write.id) {
                let (receipt, level) = (Receipt::default(), Level::LATEST);
                disk.write_log(LogJob { receipt, log, acceptors: None, peer_table: None, level });
                member.handle_logged(id, Default::default());
            }
            if let Some(write) = store {
                disk.write_store(write);
                member.dht_mut().handle_store_written().unwrap();
            }
            if let Some(Output::Reply(_, answer)) = member.poll_output() {
                reply = Some(answer.unwrap());
            }
        }
        reply
    }

    fn call(&mut self, keyspace: usize, at: MemberId, request: Request) -> Reply {
        self.members.get_mut(&(keyspace, at)).unwrap().0.submit(self.now, RequestId(1), request);
        (0..1000).find_map(|_| self.step()).expect("every request is answered in five seconds")
    }
}

#[test]
fn two_logs_share_a_link_and_keep_their_own_roots_keys_and_revisions() {
    let mut pair = Pair::default();
    for (keyspace, [founder, joiner]) in
        [["west", "east"], ["east", "west"]].into_iter().enumerate()
    {
        let (level, revision) = (Level::LATEST, pulsetree_pulse::Revision(1000 * keyspace as u64));
        let base = Catalog::founding(
            profile(founder, 1),
            Replicas::All,
            revision,
            &BTreeMap::new(),
            level,
        );
        pair.start(keyspace, A, base.clone());
        let join =
            Action::Join { profile: profile(joiner, 1), replace: false, generation: 0, level };
        pair.call(keyspace, A, Request::Administer(join));
        pair.start(keyspace, B, base);
    }
    let written = [(0, "zero"), (1, "one")]
        .map(|(keyspace, value)| pair.call(keyspace, B, put("k", value)).revision.0);
    assert!(written[0] < 1000 && written[1] > 1000, "{written:?}");
    for (keyspace, value) in [(0, "zero"), (1, "one")] {
        let results = pair.call(keyspace, B, get("k")).results;
        assert!(
            matches!(&results[..], [OpResult::Read { records, .. }] if records[0].value == value)
        );
        assert!(pair.members[&(keyspace, A)].0.order().is_root());
    }
}

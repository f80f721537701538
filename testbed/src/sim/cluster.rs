//! The verbs that scenarios are written in.

use std::sync::Arc;
use std::time::Duration;

use pulsetree::node::{Core, DiskSpace, Tuning};
use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::mesh::PeerTable;
use pulsetree_pulse::{Revision, Snapshot};
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{Action, Catalog, Profile, Replicas};
use pulsetree_storage::dht::{
    Counters, Dht, Error, Fault, Notice, Policy, Reply, Request, RequestId, WatchId,
};
use pulsetree_storage::model::{Keys, Record};
use pulsetree_storage::tentative::{self, Accepted, Fate};
use pulsetree_storage::txn::{Op, OpResult, RANGE_LIMIT_MAX, Txn};

use super::world::Peer;
use super::{Conditions, Crash, File, SimDisk, World};

/// How long a healthy cluster may take over anything that is waited for.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// `None` if the peer crashed first.
pub type Answer = Option<Result<Reply, Error>>;

/// A plain peer, whose key is its name.
pub fn profile(name: &str, weight: u32) -> Profile {
    Profile { weight: Weight(weight), ..Profile::new(name.to_owned().into(), name.to_owned()) }
}

impl Default for Conditions {
    /// A LAN.
    fn default() -> Self {
        let delay = (Duration::from_micros(100), Duration::from_millis(1));
        Self {
            delay,
            flush: delay,
            visit: Duration::from_nanos(150),
            loss: 0.0,
            tuning: Tuning { fan_out: 4, policy: Policy::default(), mirrors: Vec::new() },
        }
    }
}

impl World {
    /// A cluster of one.
    pub fn found(seed: u64, conditions: Conditions, founder: Profile, replicas: Replicas) -> Self {
        let level = conditions.tuning.policy.level_max;
        let mut world = Self::empty(seed, conditions);
        world.add(
            Catalog::FOUNDER,
            Catalog::founding(founder, replicas, Revision(0), &Default::default(), level),
            PeerTable::new(),
        );
        world
    }

    fn add(&mut self, member: MemberId, base: Snapshot, peer_table: PeerTable) {
        self.add_files(member, base, peer_table);
        self.start(member);
    }

    pub(super) fn add_files(
        &mut self,
        member: MemberId,
        base: Snapshot,
        peer_table: PeerTable,
    ) -> &SimDisk {
        let disk = SimDisk::new(base, peer_table);
        self.peers.insert(
            member,
            Peer {
                disk,
                run: None,
                halt: None,
                paused_until: Time::ZERO,
                hung_until: Default::default(),
                slowness: Default::default(),
            },
        );
        self.disk(member)
    }

    /// Starts the peer whose join `contact` has delivered, if it has.
    pub(super) fn welcome(&mut self, contact: MemberId, profile: &Profile) -> Option<MemberId> {
        let core = self.core(contact)?;
        let member = core.dht().catalog().with_key(&profile.key)?;
        if !self.peers.contains_key(&member) {
            let mut peer_table = core.mesh().peer_table().clone();
            peer_table.entry(contact).or_default().contact = core.mesh().contact().clone();
            self.add(member, core.order().base().clone(), peer_table);
        }
        Some(member)
    }

    /// What a peer of the installed release asks.
    pub fn join_request(&self, profile: Profile, replace: bool) -> Request {
        let level = self.conditions.tuning.policy.level_max;
        Request::Administer(Action::Join { profile, replace, generation: 0, level })
    }

    pub fn join(&mut self, contact: MemberId, profile: Profile, replace: bool) -> MemberId {
        self.insist(contact, &self.join_request(profile.clone(), replace));
        self.welcome(contact, &profile).expect("the join was delivered")
    }

    pub fn core(&self, member: MemberId) -> Option<&Core> {
        self.peers.get(&member)?.run.as_ref().map(|run| &run.core)
    }

    pub fn running(&self) -> Vec<MemberId> {
        self.peers
            .iter()
            .filter(|(_, peer)| peer.run.is_some())
            .map(|(&member, _)| member)
            .collect()
    }

    pub fn cores(&self) -> impl Iterator<Item = &Core> {
        self.peers.values().filter_map(|peer| peer.run.as_ref()).map(|run| &run.core)
    }

    /// The running root of the highest epoch.
    pub fn root(&self) -> Option<MemberId> {
        self.cores()
            .filter(|core| core.order().is_root())
            .max_by_key(|core| core.order().epoch())
            .map(Core::me)
    }

    pub fn halt(&self, member: MemberId) -> Option<&Fault> {
        self.peers[&member].halt.as_ref()
    }

    pub fn disk(&self, member: MemberId) -> &SimDisk {
        &self.peers[&member].disk
    }

    pub fn replace_disk(&mut self, member: MemberId, disk: SimDisk) {
        assert!(self.core(member).is_none(), "the peer is running");
        self.peer_mut(member).disk = disk;
    }

    /// One counter, summed over all runs of all peers.
    pub fn count(&self, counter: impl Fn(Counters) -> u64) -> u64 {
        self.past
            .iter()
            .copied()
            .chain(self.cores().map(|core| core.dht().counters()))
            .map(counter)
            .sum()
    }

    fn peer_mut(&mut self, member: MemberId) -> &mut Peer {
        self.peers.get_mut(&member).expect("no such peer")
    }

    /// Nothing gets from `from` to `to`, until [`World::heal`].
    pub fn cut(&mut self, from: MemberId, to: MemberId) {
        self.cuts.extend((from != to).then_some((from, to)));
    }

    /// Cuts `side` off from all others, both ways.
    pub fn partition(&mut self, side: &[MemberId]) {
        let others: Vec<_> =
            self.peers.keys().copied().filter(|member| !side.contains(member)).collect();
        self.cuts
            .extend(side.iter().flat_map(|&a| others.iter().flat_map(move |&b| [(a, b), (b, a)])));
    }

    /// Whether the network has no fault.
    pub(super) fn is_unbroken(&self) -> bool {
        self.cuts.is_empty() && self.black_holes.is_empty()
    }

    pub fn heal(&mut self) {
        if !self.is_unbroken() {
            self.disturbed_at = self.disturbed_at.max(self.now());
        }
        self.cuts.clear();
        self.mend_black_holes();
    }

    pub fn pause(&mut self, member: MemberId, duration: Duration) {
        let until = self.now() + duration;
        self.disturbed_at = self.disturbed_at.max(until);
        self.peer_mut(member).paused_until = until.max(self.peers[&member].paused_until);
        self.stir(member);
    }

    pub fn stall_disk(&mut self, member: MemberId, duration: Duration) {
        for file in File::ALL {
            self.hang(member, file, duration);
        }
    }

    /// No flush of the file ends for this long.
    pub fn hang(&mut self, member: MemberId, file: File, duration: Duration) {
        self.peer_mut(member).hung_until[file as usize] = self.now() + duration;
    }

    /// Each flush of the file takes this much longer from now on.
    pub fn slow_down(&mut self, member: MemberId, file: File, by: Duration) {
        self.peer_mut(member).slowness[file as usize] = by;
    }

    /// Tells a running peer whether its disk is nearly full.
    pub fn fill_disk(&mut self, member: MemberId, is_full: bool) {
        let space = DiskSpace {
            free_bytes: if is_full { 0 } else { u64::MAX },
            reserve_bytes: 1,
            taken_bytes: 0,
        };
        if let Some(run) = self.run_mut(member) {
            run.core.set_disk_space(space);
        }
    }

    pub fn jump_clock(&mut self, member: MemberId, by: Duration) {
        if let Some(run) = self.run_mut(member) {
            run.skew += by;
        }
        self.jumped += by;
    }

    /// Calls the DHT of a peer that is running and awake, as its API would.
    pub fn with_dht<T>(&mut self, member: MemberId, call: impl FnOnce(&mut Dht) -> T) -> Option<T> {
        let now = self.now();
        let peer = self.peers.get_mut(&member).filter(|peer| peer.paused_until <= now)?;
        let outcome = call(peer.run.as_mut()?.core.dht_mut());
        self.wake(member, now);
        Some(outcome)
    }

    /// What a running peer knows of a tentative transaction.
    pub fn fate(&mut self, member: MemberId, id: tentative::Id) -> Option<Fate> {
        let core = &mut self.run_mut(member).expect("it runs").core;
        core.with_offline(|offline| offline.report(id))
            .expect("its disk is sound")
            .map(|report| report.fate)
    }

    pub fn call_tentative(
        &mut self,
        member: MemberId,
        txn: Arc<Txn>,
    ) -> Result<Accepted, tentative::Error> {
        let id = self.submit_tentative(member, txn);
        self.run_until("the request is answered", |world| world.answers.contains_key(&id));
        self.tentative_answer(id).flatten().expect("the peer has not crashed")
    }

    /// What a watcher has been woken for, if it has.
    pub fn take(&mut self, member: MemberId, id: WatchId) -> Option<Notice> {
        self.with_dht(member, |_| ())?;
        self.run_mut(member)?.woken.take(&id)?;
        self.with_dht(member, |dht| dht.take(id))?
    }

    /// As on SIGTERM.
    pub fn retire(&mut self, member: MemberId) {
        if let Some(run) = self.run_mut(member) {
            run.core.retire();
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now() + duration;
        while self.step(limit) {}
    }

    /// Panics if the condition does not come to hold.
    pub fn run_until(&mut self, what: &str, condition: impl Fn(&World) -> bool) {
        let (started, mut interval) = (self.now(), POLL_INTERVAL);
        while !condition(self) {
            assert!(
                self.now() - started < TIMEOUT,
                "waited in vain until {what}\n{}{}",
                self.describe(),
                self.describe_others()
            );
            self.run_for(interval);
            interval = POLL_INTERVAL.max((self.now() - started) / 16);
        }
    }

    /// Runs until all running peers are in the primary component, with nothing left to do.
    pub fn await_steady(&mut self) {
        if self.space.is_some() {
            return self.run_until("the space is steady", |world| {
                world.is_steady() && world.are_duties_done()
            });
        }
        loop {
            self.run_until("the cluster is steady", |world| {
                world.is_steady() || world.unwelcomed().is_some() || world.stranded().is_some()
            });
            if let Some(member) = self.stranded() {
                self.crash(member, Crash::Kill);
                continue;
            }
            let Some((contact, profile)) = self.unwelcomed() else { return };
            self.welcome(contact, &profile);
        }
    }

    fn is_steady(&self) -> bool {
        let delivered = self.cores().map(|core| core.dht().delivered()).max();
        self.cores().all(|core| {
            core.dht().is_primary()
                && !core.is_rebalancing()
                && core.order().backlog_bytes() == 0
                && core.order().decided() == core.order().last().number
                && Some(core.dht().applied()) == delivered
        })
    }

    /// A removed peer that knows only of other removed ones. Nobody can tell it, so its operator stops it.
    fn stranded(&self) -> Option<MemberId> {
        let is_removed = |member| self.cores().any(|core| self.knows_removed(core.me(), member));
        let is_stranded = |core: &&Core| {
            is_removed(core.me())
                && self.link_count(core.me()) == 0
                && core.mesh().peer_table().keys().copied().all(is_removed)
        };
        self.cores().find(is_stranded).map(Core::me)
    }

    /// A peer that gave up on a join which was delivered all the same, and who knows of it.
    fn unwelcomed(&self) -> Option<(MemberId, Profile)> {
        self.cores().find_map(|core| {
            let (_, member) = core
                .dht()
                .catalog()
                .members()
                .iter()
                .find(|(id, _)| !self.peers.contains_key(id))?;
            Some((core.me(), member.profile.clone()))
        })
    }

    /// Takes the request's answer, if it has come.
    pub fn answer(&mut self, id: RequestId) -> Option<Answer> {
        self.answers.remove(&id)
    }

    pub fn await_answer(&mut self, id: RequestId) -> Answer {
        self.run_until("the request is answered", |world| world.answers.contains_key(&id));
        self.answer(id).expect("just seen")
    }

    pub fn call(&mut self, member: MemberId, request: Request) -> Result<Reply, Error> {
        let id = self.submit(member, request);
        self.await_answer(id).unwrap_or_else(|| panic!("{member} stopped: {:?}", self.halt(member)))
    }

    /// Repeats a request until it succeeds.
    pub fn insist(&mut self, member: MemberId, request: &Request) -> Reply {
        let started = self.now();
        loop {
            match self.call(member, request.clone()) {
                Ok(reply) => return reply,
                Err(error) => assert!(
                    self.now() - started < TIMEOUT,
                    "{member} keeps saying {error:?}\n{}",
                    self.describe()
                ),
            }
            self.run_for(Duration::from_millis(50));
        }
    }

    /// All the data, by one linearizable read.
    pub fn dump(&mut self, member: MemberId) -> Vec<Record> {
        let all = Op::Read {
            keys: Keys::prefix(b""),
            limit: RANGE_LIMIT_MAX,
            revision: None,
            with_values: true,
        };
        let txn = Arc::new(Txn::of(vec![all]).expect("valid"));
        match self.insist(member, &Request::Transact { txn, key: None }).results.pop() {
            Some(OpResult::Read { records, more: false }) => records,
            other => panic!("the data did not fit one page: {other:?}"),
        }
    }

    pub fn describe(&self) -> String {
        let line = |(member, peer): (&MemberId, &Peer)| {
            let Some(core) = self.core(*member) else {
                return format!("{member} is down: {:?}\n", peer.halt);
            };
            let (order, dht) = (core.order(), core.dht());
            let holding = dht.catalog().ring().holding(*member);
            format!(
                "{member} root={} primary={} {:?} last={:?} decided={:?} delivered={} applied={} floor={} backlog={} offline={:?} {:?} reaches={:?} children={:?} {holding:?} {:?}\n",
                order.is_root(),
                dht.is_primary(),
                order.epoch(),
                order.last(),
                order.decided(),
                dht.delivered(),
                dht.applied(),
                dht.catalog().floor(),
                order.backlog_bytes(),
                (
                    core.offline().unsettled(),
                    core.offline().outcomes_through(),
                    core.offline().mirrored().1,
                    dht.catalog().last_write()
                ),
                order.configuration(),
                core.mesh().component().members,
                core.mesh().component().children(*member).collect::<Vec<_>>(),
                dht.catalog().members().get(member),
            )
        };
        self.peers.iter().map(line).collect()
    }
}

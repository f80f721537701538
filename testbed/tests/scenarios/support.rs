pub use std::time::Duration;

use std::num::NonZeroU16;
use std::sync::Arc;

use pulsetree::node::{Frame, Message};
pub use pulsetree_base::MemberId;
use pulsetree_storage::catalog::{Action, Catalog, Profile, Replicas};
pub use pulsetree_storage::catalog::{Isolation, LeaseOp};
use pulsetree_storage::dht::{Dht, Policy};
pub use pulsetree_storage::dht::{Error, Request, Step};
pub use pulsetree_storage::model::Level;
use pulsetree_storage::model::{Keys, LeaseId, Slot};
pub use pulsetree_storage::txn::Op;
use pulsetree_storage::txn::{Draft, Failure, OpResult, Txn};
pub use pulsetree_testbed::sim::{Conditions, Crash, File, World, profile};

pub const A: MemberId = MemberId(0);
pub const B: MemberId = MemberId(1);
pub const C: MemberId = MemberId(2);
pub const D: MemberId = MemberId(3);
pub const E: MemberId = MemberId(4);
pub const SECOND: Duration = Duration::from_secs(1);

/// A steady cluster. The founder, A, is the root, and is preferred in any election.
pub fn cluster_in(conditions: Conditions, weights: &[u32], replicas: u16) -> World {
    let founder = Profile { root_priority: 1, ..profile("p0", weights[0]) };
    let replicas = NonZeroU16::new(replicas).map_or(Replicas::All, Replicas::Count);
    let mut world = World::found(1, conditions, founder, replicas);
    for (index, &weight) in weights.iter().enumerate().skip(1) {
        world.join(A, profile(&format!("p{index}"), weight), false);
    }
    world.await_steady();
    world.run_for(2 * SECOND);
    assert_eq!(world.root(), Some(A));
    world
}

pub fn cluster(weights: &[u32], replicas: u16) -> World {
    cluster_in(Conditions::default(), weights, replicas)
}

/// Under these, every transaction that spans peers goes through Paxos Commit.
pub fn pessimistic() -> Conditions {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.is_optimistic = false;
    conditions
}

pub fn txn(ops: Vec<Op>) -> Request {
    Request::Transact { txn: Arc::new(Txn::of(ops).unwrap()), key: None }
}

pub fn put(key: &str, value: &str) -> Request {
    txn(vec![Op::Put { key: key.to_owned().into(), value: value.to_owned().into() }])
}

/// Adds 1 to each key, which makes each a part of the decision.
pub fn add(keys: &[&str]) -> Request {
    txn(keys.iter().map(|&key| Op::add(key.to_owned().into(), 1)).collect())
}

pub fn lease_op(lease: i64, lease_op: LeaseOp) -> Request {
    Request::Administer(Action::Lease(LeaseId(lease), lease_op))
}

pub fn put_leased(key: &str, lease: i64) -> Request {
    txn(vec![Op::Set {
        key: key.to_owned().into(),
        value: Some("leased".into()),
        lease: Some(LeaseId(lease)),
    }])
}

pub fn get(key: &str) -> Request {
    txn(vec![Op::get(key.to_owned().into())])
}

pub fn keyed(request: Request) -> Request {
    let Request::Transact { txn, .. } = request else { panic!() };
    Request::Transact {
        key: Some(pulsetree_storage::catalog::RequestKey::new(b"once", 0, &txn)),
        txn,
    }
}

pub fn local(request: Request) -> Request {
    let Request::Transact { txn, .. } = request else { panic!() };
    Request::ReadLocal(txn)
}

/// The value that a get returns, or "" if there is none.
pub fn value(results: &[OpResult]) -> String {
    let [OpResult::Read { records, .. }] = results else { panic!("{results:?}") };
    records.iter().map(|record| String::from_utf8_lossy(&record.value)).collect()
}

pub fn read(world: &mut World, member: MemberId, key: &str) -> String {
    value(&world.insist(member, &get(key)).results)
}

/// A key that exactly these members hold.
pub fn key_held_by(world: &World, replicas: &[MemberId]) -> String {
    let ring = world.cores().next().unwrap().dht().catalog().ring();
    let is_theirs = |key: &String| {
        ring.holdings().all(|(member, holding)| {
            holding.current.contains(Slot::of(key.as_bytes())) == replicas.contains(&member)
        })
    };
    (0..10_000).map(|index| format!("key{index}")).find(is_theirs).unwrap()
}

pub fn message(frame: &Frame) -> Option<&Message> {
    if let Frame::Data { message, .. } = frame { Some(message) } else { None }
}

pub fn step(frame: &Frame) -> Option<&Step> {
    match message(frame)? {
        Message::Dht(pulsetree_storage::dht::Message::Commit(_, step)) => Some(step),
        _ => None,
    }
}

pub fn isolate(world: &mut World, isolation: Isolation) {
    world.call(A, Request::Administer(Action::Isolate("".into(), Some(isolation)))).unwrap();
}

/// An open interactive transaction.
pub struct Session {
    peer: MemberId,
    draft: Draft,
}

impl Session {
    pub fn begin(world: &mut World, peer: MemberId) -> Self {
        let snapshot = world.insist(peer, &Request::nothing()).revision;
        Self { peer, draft: Draft::new(snapshot, LeaseId::NONE) }
    }

    pub fn reserving(world: &mut World, peer: MemberId, lease: i64, key: &str) -> Self {
        let reserve = Action::Reserve(LeaseId(lease), vec![Keys::One(key.to_owned().into())]);
        let snapshot = world.call(peer, Request::Administer(reserve)).unwrap().revision;
        Self { peer, draft: Draft::new(snapshot, LeaseId(lease)) }
    }

    pub fn snapshot(&self) -> pulsetree_pulse::Revision {
        self.draft.snapshot()
    }

    /// The values, joined.
    pub fn read(&mut self, world: &mut World, keys: Keys) -> String {
        let ops = vec![Op::Read { keys, limit: 100, revision: None, with_values: true }];
        let preview = Arc::new(self.draft.preview(&ops).unwrap().unwrap());
        let reply = world.insist(self.peer, &Request::Preview(preview, self.snapshot()));
        value(&[self.draft.extend(ops, reply.results).unwrap().remove(0).unwrap()])
    }

    pub fn get(&mut self, world: &mut World, key: &str) -> String {
        self.read(world, Keys::One(key.to_owned().into()))
    }

    pub fn put(&mut self, key: &str, value: &str) {
        let put = Op::Put { key: key.to_owned().into(), value: value.to_owned().into() };
        self.draft.extend(vec![put], Vec::new()).unwrap();
    }

    pub fn sealed(&self, world: &World) -> Request {
        let catalog = world.core(self.peer).unwrap().dht().catalog();
        let txn =
            self.draft.commit(catalog.last_write(), |keys| catalog.prefixes().is_interval(keys));
        Request::Transact { txn: Arc::new(txn), key: None }
    }

    /// Fails with what it conflicted on.
    pub fn commit(self, world: &mut World) -> Result<(), Keys> {
        match world.call(self.peer, self.sealed(world)) {
            Ok(_) => Ok(()),
            Err(Error::Failed(Failure::Conflict(keys))) => Err(keys),
            Err(error) => panic!("{error}"),
        }
    }
}

pub fn with(change: impl FnOnce(&mut Policy)) -> Conditions {
    let mut conditions = Conditions::default();
    change(&mut conditions.tuning.policy);
    conditions
}

pub fn fill(world: &mut World, count: usize, value: &str) {
    let puts = (0..count)
        .map(|index| Op::Put { key: format!("key{index}").into(), value: value.to_owned().into() });
    world.call(A, txn(puts.collect())).unwrap();
}

pub fn stored_versions(world: &World) -> usize {
    world
        .running()
        .into_iter()
        .map(|member| world.disk(member).contents().versions.versions().count())
        .sum()
}

pub fn is_stale(world: &World, member: MemberId) -> bool {
    catalog(world).members()[&member].stale
}

/// That of the peer which has delivered most.
pub fn catalog(world: &World) -> &Catalog {
    world.cores().map(|core| core.dht()).max_by_key(|dht| dht.delivered()).unwrap().catalog()
}

pub fn dht(world: &World, member: MemberId) -> &Dht {
    world.core(member).unwrap().dht()
}

/// Gives up all history.
pub fn compact(world: &mut World) {
    let revision = world.insist(A, &put("compacted", "")).revision;
    world.call(A, Request::Administer(Action::Compact(revision))).unwrap();
}

pub const MILLISECOND: Duration = Duration::from_millis(1);

/// Equal peers, with this round trip in milliseconds between each two.
pub fn spread(size: u16, round_trip: impl Fn(u16, u16) -> u32 + 'static) -> World {
    spread_over(size, move |from, to| pulsetree_testbed::sim::Path {
        delay: MILLISECOND * round_trip(from.0, to.0) / 2,
        ..pulsetree_testbed::sim::Path::default()
    })
}

pub fn spread_over(
    size: u16,
    paths: impl Fn(MemberId, MemberId) -> pulsetree_testbed::sim::Path + 'static,
) -> World {
    let replicas = Replicas::Count(NonZeroU16::new(3).unwrap());
    let mut world = World::found(1, Conditions::default(), profile("p0", 1), replicas);
    world.set_paths(paths);
    for index in 1..size {
        world.join(A, profile(&format!("p{index}"), 1), false);
    }
    world.await_steady();
    world.run_for(10 * SECOND);
    world
}

pub fn timed(world: &mut World, member: MemberId, request: Request) -> Duration {
    let began = world.now();
    let id = world.submit(member, request);
    while world.answer(id).map(|answer| answer.unwrap().unwrap()).is_none() {
        world.run_for(MILLISECOND);
    }
    world.now() - began
}

pub fn read_locally(world: &mut World, member: MemberId, key: &str) -> String {
    value(&world.call(member, local(get(key))).unwrap().results)
}

/// Takes the key's last version off the disk of a peer that is down, and returns it.
pub fn lose(world: &World, member: MemberId, key: &str) -> pulsetree_storage::model::Version {
    let mut contents = world.disk(member).contents();
    let version = contents
        .versions
        .latest(key.as_bytes(), pulsetree_pulse::Revision(u64::MAX))
        .unwrap()
        .clone();
    std::sync::Arc::make_mut(&mut contents.versions).remove(&version.cursor());
    version
}

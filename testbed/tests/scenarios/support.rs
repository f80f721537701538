pub use std::time::Duration;

use std::num::NonZeroU16;
use std::sync::Arc;

use pulsetree::node::{Frame, Message};
pub use pulsetree_quorum::MemberId;
pub use pulsetree_storage::Tenure;
use pulsetree_storage::catalog::{Profile, Replicas};
pub use pulsetree_storage::dht::{Error, Request, Step};
pub use pulsetree_storage::txn::Op;
use pulsetree_storage::txn::{LeaseId, OpResult, Txn};
use pulsetree_storage::{Action, Slot};
pub use pulsetree_testbed::sim::{Conditions, Crash, World, profile};

pub const A: MemberId = MemberId(0);
pub const B: MemberId = MemberId(1);
pub const C: MemberId = MemberId(2);
pub const D: MemberId = MemberId(3);
pub const E: MemberId = MemberId(4);
pub const SECOND: Duration = Duration::from_secs(1);

/// A settled cluster. The founder, A, is the root, and is preferred in any election.
pub fn cluster_in(conditions: Conditions, weights: &[u32], replicas: u16) -> World {
    let founder = Profile { root_priority: 1, ..profile("p0", weights[0]) };
    let replicas = NonZeroU16::new(replicas).map_or(Replicas::All, Replicas::Count);
    let mut world = World::found(1, conditions, founder, replicas);
    for (index, &weight) in weights.iter().enumerate().skip(1) {
        world.join(A, profile(&format!("p{index}"), weight), false);
    }
    world.settle();
    world.run_for(2 * SECOND);
    assert_eq!(world.root(), Some(A));
    world
}

pub fn cluster(weights: &[u32], replicas: u16) -> World {
    cluster_in(Conditions::default(), weights, replicas)
}

pub fn txn(ops: Vec<Op>) -> Request {
    Request::Transact { txn: Arc::new(Txn::of(ops).unwrap()), key: None }
}

pub fn put(key: &str, value: &str) -> Request {
    txn(vec![Op::Put { key: key.to_owned().into(), value: value.to_owned().into() }])
}

/// Adds 1 to each key, which makes each a part of the decision.
pub fn add(keys: &[&str]) -> Request {
    txn(keys.iter().map(|&key| Op::Add { key: key.to_owned().into(), by: 1 }).collect())
}

pub fn tenure(lease: i64, tenure: Tenure) -> Request {
    Request::Administer(Action::Lease(LeaseId(lease), tenure))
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
    Request::Transact { key: Some(pulsetree_storage::RequestKey::new(b"once", 0, &txn)), txn }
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
pub fn key_held_by(world: &World, holders: &[MemberId]) -> String {
    let ring = world.cores().next().unwrap().dht().catalog().ring();
    let is_theirs = |key: &String| {
        ring.holdings().all(|(member, holding)| {
            holding.current.contains(Slot::of(key.as_bytes())) == holders.contains(&member)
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

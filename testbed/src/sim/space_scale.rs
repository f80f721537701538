//! How the work of a put is spread when a cluster has one space, and when it has many.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU16;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, codec};
use pulsetree_storage::catalog::{DirectoryEdit, Replicas, SpaceId};
use pulsetree_storage::dht::Request;
use pulsetree_storage::txn::{Op, Txn};

use super::spaces::edit;
use super::{Space, World};

const PEERS_PER_SPACE: usize = 4;
const PUTS_PER_PEER: usize = 24;
const VALUE: &[u8] = &[7; 256];
const REST: Duration = Duration::from_secs(8);

/// What the busiest peer does for each put, counted over all puts.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub actions_delivered: f64,
    pub bytes_received: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub peers: usize,
    pub spaces: usize,
    pub with_one: Share,
    pub with_many: Share,
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peers, spaces, with_one: one, with_many: many } = self;
        write!(
            f,
            "{peers} peers: for each put the busiest delivers {:.3} actions and receives {:.0} bytes in one space, and {:.3} and {:.0} in {spaces}",
            one.actions_delivered, one.bytes_received, many.actions_delivered, many.bytes_received
        )
    }
}

/// Gives each four peers of a steady cluster a space, unless they have one. Then every peer puts, first in `default` and then in its own.
pub fn measure(world: &mut World) -> Spread {
    world.allow_spaces();
    let (peers, replicas) =
        (world.running(), Replicas::Count(NonZeroU16::new(3).expect("not zero")));
    let groups = Vec::from_iter((0..).map(SpaceId).zip(peers.chunks(PEERS_PER_SPACE)));
    let asked = Vec::from_iter(groups.iter().map(|&(id, peers)| {
        world.submit(
            peers[0],
            edit(DirectoryEdit::Create {
                id,
                name: format!("s{}", id.0),
                replicas,
                peers: peers.to_vec(),
                revision: Default::default(),
            }),
        )
    }));
    for request in asked {
        world.await_answer(request).expect("nobody crashes").expect("the space may be made");
    }
    world.run_for(REST);
    let in_default = Vec::from_iter(peers.iter().map(|&peer| (peer, None, peer)));
    let seats = groups.iter().flat_map(|&(id, peers)| peers.iter().map(move |&peer| (peer, id)));
    let in_spaces =
        Vec::from_iter(seats.map(|(peer, id)| {
            (peer, Some(id), world.member_of(peer, id).expect("it has founded"))
        }));
    Spread {
        peers: peers.len(),
        spaces: groups.len(),
        with_one: put(world, &in_default),
        with_many: put(world, &in_spaces),
    }
}

/// `writers` has each peer with the space that it writes in, and its member there.
fn put(world: &mut World, writers: &[(MemberId, Space, MemberId)]) -> Share {
    let delivered = |world: &World| {
        let cores = writers.iter().map(|&(_, space, member)| {
            world.world_of(space).and_then(|it| it.core(member)).expect("it runs")
        });
        Vec::from_iter(cores.map(|core| core.dht().counters().actions_delivered))
    };
    let (before, received) = (delivered(world), Rc::new(RefCell::new(BTreeMap::<_, usize>::new())));
    let tally = received.clone();
    world.tap(move |_, to, frame| {
        // Heartbeats go on whether or not anybody puts.
        if matches!(frame, pulsetree::node::Frame::Data { .. }) {
            *tally.borrow_mut().entry(to).or_default() += codec::encode(frame).len();
        }
        true
    });
    let mut asked = Vec::new();
    for (number, &(peer, space, member)) in
        (0..PUTS_PER_PEER).flat_map(|number| writers.iter().map(move |it| (number, it)))
    {
        let txn =
            Txn::of(vec![Op::Put { key: format!("{peer}/{number}").into(), value: VALUE.into() }])
                .expect("valid");
        asked.push((
            space,
            world.in_space(space, |it| {
                it.submit(member, Request::Transact { txn: Arc::new(txn), key: None })
            }),
        ));
    }
    for &(space, request) in &asked {
        world
            .in_space(space, |it| it.await_answer(request))
            .expect("nobody crashes")
            .expect("a healthy cluster takes a put");
    }
    world.run_for(Duration::from_millis(100));
    world.untap();
    let most = delivered(world)
        .into_iter()
        .zip(before)
        .map(|(after, before)| after - before)
        .max()
        .unwrap_or(0);
    let (puts, bytes) = (asked.len() as f64, received.take().into_values().max().unwrap_or(0));
    world.run_for(REST);
    Share { actions_delivered: most as f64 / puts, bytes_received: bytes as f64 / puts }
}

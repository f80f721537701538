//! One cluster, grown to hundreds of peers: what each costs when idle, and commits under churn.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU16;
use std::rc::Rc;
use std::time::Duration;

use pulsetree_base::{MemberId, codec};
use pulsetree_storage::catalog::{Action, Catalog, Profile, Replicas};
use pulsetree_storage::dht::{Request, RequestId};

use super::clients::Clients;
use super::space_scale::{self, Spread};
use super::{Conditions, Crash, Workload, World, chaos, profile};
use crate::history::Verdict;

const JOINS_AT_ONCE: usize = 64;
/// Long enough for the links that nobody needs to be closed.
const REST: Duration = Duration::from_secs(12);
const IDLE: Duration = Duration::from_secs(2);
const STRIKE_INTERVAL: Duration = Duration::from_millis(500);
const STRIKES: u32 = 16;

/// What the busiest peer of an idle cluster does.
#[derive(Clone, Copy, Debug)]
pub struct Idle {
    pub peers: usize,
    pub links: usize,
    pub bytes_per_second: u64,
    pub children: usize,
    pub depth: usize,
}

/// What came of the clients' requests while peers crashed, returned, joined and left.
#[derive(Clone, Copy, Debug)]
pub struct Churn {
    pub done: usize,
    pub requests: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("{0} grew faster than the logarithm of the number of peers")]
pub struct TooFast(&'static str);

impl fmt::Display for Idle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peers, links, bytes_per_second, children, depth } = self;
        write!(
            f,
            "{peers} peers: at most {links} links, {bytes_per_second} idle bytes/s and {children} children; depth {depth}"
        )
    }
}

impl Idle {
    pub fn check_growth_from(self, smaller: Idle) -> Result<(), TooFast> {
        let allowed = (self.peers as f64).ln() / (smaller.peers as f64).ln();
        if self.links as f64 > smaller.links as f64 * allowed {
            Err(TooFast("the number of links"))
        } else if self.bytes_per_second as f64 > smaller.bytes_per_second as f64 * allowed {
            Err(TooFast("idle traffic"))
        } else {
            Ok(())
        }
    }
}

pub struct Scale {
    world: World,
    named: usize,
}

impl Scale {
    pub fn new(seed: u64) -> Self {
        let replicas = Replicas::Count(NonZeroU16::new(3).expect("not zero"));
        Self {
            world: World::found(seed, Conditions::default(), profile("p0", 1), replicas),
            named: 1,
        }
    }

    fn ask_to_join(&mut self, contact: MemberId) -> (Profile, RequestId) {
        let profile = profile(&format!("p{}", self.named), 1);
        self.named += 1;
        let request = self.world.join_request(profile.clone(), false);
        (profile, self.world.submit(contact, request))
    }

    /// Adds peers until there are this many, and measures them at rest.
    pub fn grow_to(&mut self, peers: usize) -> Idle {
        self.world.await_steady();
        while let count @ 1.. = peers.saturating_sub(self.world.running().len()).min(JOINS_AT_ONCE)
        {
            let joins: Vec<_> = (0..count).map(|_| self.ask_to_join(Catalog::FOUNDER)).collect();
            for (profile, request) in joins {
                self.world.await_answer(request).expect("nobody crashes").expect("it may join");
                self.world.welcome(Catalog::FOUNDER, &profile);
            }
            self.world.await_steady();
        }
        self.world.run_for(REST);
        self.measure()
    }

    fn measure(&mut self) -> Idle {
        let (world, sent) = (&mut self.world, Rc::new(RefCell::new(BTreeMap::new())));
        let tally = sent.clone();
        world.tap(move |from, _, frame| {
            *tally.borrow_mut().entry(from).or_insert(0) += codec::encode(frame).len() as u64;
            true
        });
        world.run_for(IDLE);
        world.untap();
        let (running, root) = (world.running(), world.root().expect("it is steady"));
        let component = world.core(root).expect("it runs").mesh().component();
        assert_eq!(component.tree.len() + 1, running.len(), "the tree spans all peers");
        let depth = |member| {
            std::iter::successors(Some(member), |it| component.tree.get(it).copied()).count() - 1
        };
        let most =
            |of: &dyn Fn(MemberId) -> usize| running.iter().copied().map(of).max().unwrap_or(0);
        Idle {
            peers: running.len(),
            links: most(&|member| world.link_count(member)),
            bytes_per_second: sent.take().into_values().max().unwrap_or(0) / IDLE.as_secs(),
            children: most(&|member| component.children(member).count()),
            depth: most(&depth),
        }
    }

    pub fn spread(&mut self) -> Spread {
        space_scale::measure(&mut self.world)
    }

    /// Panics if any guarantee is broken, or if most requests fail.
    pub fn churn(mut self) -> Churn {
        let workload = Workload::new(self.world.rng.u64(..), 40);
        let mut clients = Clients::new(4, workload, Duration::from_millis(400));
        let mut down = Vec::new();
        for strike in 0..STRIKES {
            self.strike(strike, &mut down);
            let until = self.world.now() + STRIKE_INTERVAL;
            while self.world.now() < until {
                self.serve(&mut clients, true);
            }
        }
        for member in down {
            self.world.start(member);
        }
        while !clients.is_idle() {
            self.serve(&mut clients, false);
        }
        chaos::check(
            &mut self.world,
            &clients,
            &mut Default::default(),
            &mut Default::default(),
            &mut Default::default(),
            false,
        );
        let ran = clients
            .history
            .iter()
            .filter(|it| matches!(it.verdict, Verdict::Done(_) | Verdict::Failed(_)));
        let churn = Churn { done: ran.count(), requests: clients.history.len() };
        assert!(churn.done * 2 > churn.requests, "{churn:?}");
        churn
    }

    fn serve(&mut self, clients: &mut Clients, may_begin: bool) {
        let (next, answers) =
            (clients.attend(&mut self.world, may_begin), self.world.answers.len());
        while self.world.answers.len() == answers && self.world.step(next) {}
    }

    /// At most two peers are down at once, so that every key keeps a copy.
    fn strike(&mut self, strike: u32, down: &mut Vec<MemberId>) {
        let running = self.world.running();
        let [anyone, other] = [(); 2].map(|()| running[self.world.rng.usize(..running.len())]);
        if down.len() == 2 {
            self.world.start(down.remove(0));
        }
        let (victim, crash) = match strike % 8 {
            2 => {
                let (profile, request) = self.ask_to_join(anyone);
                self.world.await_answer(request);
                self.world.welcome(anyone, &profile);
                return;
            }
            4 => {
                self.world.submit(anyone, Request::Administer(Action::Leave(other)));
                return;
            }
            6 => (self.world.root().unwrap_or(anyone), Crash::Kill),
            1 | 5 => (anyone, Crash::PowerLoss),
            _ => (anyone, Crash::Kill),
        };
        self.world.crash(victim, crash);
        down.push(victim);
    }
}

/// Grows a cluster to 16 peers, then doubles it up to `peers`, and prints what it finds.
pub fn run(seed: u64, peers: usize) -> Result<(), TooFast> {
    let mut scale = Scale::new(seed);
    let first = scale.grow_to(16);
    println!("{first}");
    let sizes =
        std::iter::successors(Some(16), |&size| (size < peers).then(|| peers.min(2 * size)));
    for size in sizes.skip(1) {
        let idle = scale.grow_to(size);
        println!("{idle}");
        idle.check_growth_from(first)?;
    }
    let Churn { done, requests } = scale.churn();
    println!(
        "under churn, {done} of {requests} requests ran; the history is strictly serializable"
    );
    Ok(())
}

/// Grows a cluster in the same steps, and prints how puts are spread with a space on each four peers.
pub fn run_spaces(seed: u64, peers: usize) {
    let mut scale = Scale::new(seed);
    for size in std::iter::successors(Some(16), |&size| (size < peers).then(|| peers.min(2 * size)))
    {
        scale.grow_to(size);
        println!("{}", scale.spread());
    }
}

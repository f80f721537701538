//! Random faults, and changes of membership in the midst of them.

use std::collections::BTreeSet;
use std::time::Duration;

use pulsetree::node::Core;
use pulsetree_base::{MemberId, Time};
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{Action, Change, Edit, Profile, Replicas};
use pulsetree_storage::dht::{Error, Request, RequestId};
use pulsetree_storage::model::Level;

use super::{Crash, File, SimDisk, World, profile};

const PEERS_MAX: usize = 9;
const FAULT_KINDS: usize = 22;
const OUTAGE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(5));

pub(super) struct Nemesis {
    /// The kinds of fault in this run. Leaving some out lets the others go deep.
    kinds: Vec<usize>,
    interval_max: Duration,
    strike_at: Time,
    repairs: BTreeSet<(Time, Repair)>,
    joiners: Vec<Joiner>,
    named: u32,
    /// Peers that have been replaced, or that are down while that is tried.
    condemned: BTreeSet<MemberId>,
    /// A copy of one peer's disk, to be put back later.
    copy: Option<(MemberId, SimDisk)>,
    pub rollbacks: u64,
    /// Whether it upgrades the peers, if they begin with an older release.
    upgrades: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Repair {
    Start(MemberId),
    /// The end of an orderly stop.
    Stop(MemberId),
    Heal,
    MendDisk(MemberId),
}

/// Asks again until it gets a final answer, as a real one does.
struct Joiner {
    profile: Profile,
    replaces: Option<MemberId>,
    asked: Option<(MemberId, RequestId)>,
    ask_at: Time,
    may_be_logged: bool,
}

impl Nemesis {
    pub fn new(world: &mut World) -> Self {
        let mut kinds: Vec<_> = (0..FAULT_KINDS).filter(|_| world.rng.bool()).collect();
        kinds.push(world.rng.usize(..FAULT_KINDS));
        let interval_max = Duration::from_millis(world.rng.u64(200..2500));
        let (repairs, condemned) = Default::default();
        Self {
            kinds,
            interval_max,
            strike_at: world.now(),
            repairs,
            joiners: Vec::new(),
            named: 0,
            condemned,
            copy: None,
            rollbacks: 0,
            upgrades: world.rng.u8(0..3) > 0,
        }
    }

    pub fn profile(&mut self, world: &mut World) -> Profile {
        self.named += 1;
        let rng = &mut world.rng;
        Profile {
            zone: rng.choice([None, None, Some("east"), Some("west")]).flatten().map(Into::into),
            witness: rng.u8(0..8) == 0,
            root_priority: i32::from(rng.u8(0..6) == 0),
            ..profile(
                &format!("p{}", self.named),
                rng.choice([0, 1, 1, 1, 1, 1, 2, 3]).expect("not empty"),
            )
        }
    }

    pub fn is_idle(&self) -> bool {
        self.repairs.is_empty() && self.joiners.is_empty()
    }

    /// Returns when it next has anything to do, answers aside.
    pub fn attend(&mut self, world: &mut World, may_strike: bool) -> Time {
        let now = world.now();
        if may_strike && now >= self.strike_at {
            self.strike_at =
                now + self.interval_max.mul_f32(world.rng.f32()) + Duration::from_micros(1);
            self.strike(world);
        }
        while let Some(&(_, repair)) =
            self.repairs.first().filter(|(at, _)| *at <= now || !may_strike)
        {
            self.repairs.pop_first();
            match repair {
                Repair::Start(member) if self.condemned.contains(&member) => {}
                Repair::Start(member) => {
                    world.start(member);
                    // A peer that returns to a full disk catches up in another way.
                    let is_stale = world.cores().any(|core| {
                        core.dht().catalog().members().get(&member).is_some_and(|it| it.stale)
                    });
                    if may_strike && is_stale && world.rng.bool() {
                        world.fill_disk(member, true);
                        self.later(world, Repair::MendDisk(member));
                    }
                }
                Repair::Stop(member) => self.crash(world, member),
                Repair::Heal => world.heal(),
                Repair::MendDisk(member) => {
                    for file in File::ALL {
                        world.slow_down(member, file, Duration::ZERO);
                    }
                    world.fill_disk(member, false);
                }
            }
        }
        self.attend_joiners(world);
        let strike_at = if may_strike { self.strike_at } else { now + OUTAGE.1 };
        self.repairs.first().map_or(strike_at, |(at, _)| strike_at.min(*at))
    }

    fn later(&mut self, world: &mut World, repair: Repair) {
        self.repairs.insert((world.now() + world.between(OUTAGE), repair));
    }

    fn crash(&mut self, world: &mut World, member: MemberId) {
        let crash = if world.rng.u8(0..3) == 0 { Crash::PowerLoss } else { Crash::Kill };
        world.crash(member, crash);
        self.later(world, Repair::Start(member));
    }

    fn strike(&mut self, world: &mut World) {
        let running = world.running();
        let Some(&anyone) = world.rng.choice(&running) else { return };
        let victim = world.root().filter(|_| world.rng.u8(0..3) == 0).unwrap_or(anyone);
        let some: Vec<_> = running
            .iter()
            .copied()
            .filter(|&member| member == victim || world.rng.u8(0..3) == 0)
            .collect();
        let (outage, cuts) = (world.between(OUTAGE), world.cuts.len());
        // A store is the file that can fail for longest without its peer dropping out.
        let file = world
            .rng
            .choice([File::Log, File::Store, File::Store, File::Offline])
            .expect("not empty");
        if self.upgrades {
            self.upgrade(world);
        }
        match self.kinds[world.rng.usize(..self.kinds.len())] {
            0 | 1 => self.crash(world, victim),
            2 => {
                for member in some {
                    self.crash(world, member);
                }
            }
            3 => {
                for member in running {
                    self.crash(world, member);
                }
            }
            4 => world.partition(&some),
            5 => {
                // One-way and partial cuts.
                for (&from, &to) in running.iter().flat_map(|a| running.iter().map(move |b| (a, b)))
                {
                    if world.rng.u8(0..3) == 0 {
                        world.cut(from, to);
                    }
                }
            }
            6 => world.pause(victim, outage),
            7 => world.stall_disk(victim, outage),
            8 => world.jump_clock(victim, outage),
            9 => {
                world.retire(victim);
                self.repairs.insert((world.now() + outage / 8, Repair::Stop(victim)));
            }
            10 | 11 if world.peers.len() + self.joiners.len() < PEERS_MAX => {
                let profile = self.profile(world);
                self.joiners.push(Joiner {
                    profile,
                    replaces: None,
                    asked: None,
                    ask_at: world.now(),
                    may_be_logged: false,
                });
            }
            12 => {
                let target = self.target(world, victim);
                if world.have_spaces_consented(target) {
                    self.administer(world, Action::Leave(target));
                }
            }
            13 => {
                let Profile { weight, zone, root_priority, .. } = self.profile(world);
                let weight = Some(Weight(weight.0 * world.rng.u32(1..3)));
                let change = Change {
                    weight,
                    zone: world.rng.bool().then_some(zone),
                    root_priority: Some(root_priority),
                };
                self.administer(world, Action::Change { member: victim, change });
            }
            14 if self.joiners.is_empty() && running.len() > 2 => self.replace(world, victim),
            15 => match self.copy.take() {
                Some((member, copy)) => self.put_back(world, member, copy),
                None => {
                    self.copy = Some((victim, SimDisk::with(world.disk(victim).contents().clone())))
                }
            },
            16 => world.hang(victim, file, 3 * outage),
            17 => {
                world.slow_down(victim, file, outage / if file == File::Log { 10 } else { 1 });
                self.repairs.insert((world.now() + OUTAGE.1, Repair::MendDisk(victim)));
            }
            19 => {
                for &other in &running {
                    world.drop_large_frames(other, victim);
                    if some.contains(&other) {
                        world.drop_large_frames(victim, other);
                    }
                }
                self.later(world, Repair::Heal);
            }
            18 => {
                world.fill_disk(victim, true);
                self.later(world, Repair::MendDisk(victim));
            }
            20 => {
                let count = std::num::NonZeroU16::new(world.rng.u16(0..=4));
                self.administer(
                    world,
                    Action::Replicate(
                        count.map_or(Replicas::All, Replicas::Count),
                        Default::default(),
                    ),
                );
            }
            21 => {
                // This restricts the accounts, and so outdates the requests that are under way.
                let edits =
                    vec![Edit::AddUser("passing".into()), Edit::RemoveUser("passing".into())];
                self.administer(world, Action::EditAccounts(edits));
            }
            _ => {}
        }
        if world.cuts.len() > cuts {
            self.later(world, Repair::Heal);
        }
    }

    /// Installs the latest release, and restarts some of the peers that run an older one.
    fn upgrade(&mut self, world: &mut World) {
        world.conditions.tuning.policy.level_max = Level::LATEST;
        for member in world.running() {
            if world.is_older(member) && world.rng.bool() {
                world.crash(member, Crash::Kill);
                world.start(member);
            }
        }
    }

    /// Starts a peer from an older copy of its disk, if another can tell, and demands that it stop.
    /// Its real disk is then found again.
    fn put_back(&mut self, world: &mut World, member: MemberId, copy: SimDisk) {
        let writes = copy.contents().incarnations.current().writes;
        let can_tell = |core: &Core| {
            let known = core.mesh().peer_table().get(&member).and_then(|known| known.disk_mark);
            let is_lasting = core.dht().catalog().members().values().all(|member| !member.leaving);
            known.is_some_and(|disk_mark| disk_mark.writes > writes)
                && is_lasting
                && world.peers[&core.me()].paused_until <= world.now()
        };
        if world.core(member).is_none() || !world.is_unbroken() || !world.cores().any(can_tell) {
            return;
        }
        let real = world.disk(member).clone();
        world.crash(member, Crash::Kill);
        world.replace_disk(member, copy);
        world.start(member);
        world.connect_all(member);
        world.run_until("the older copy stops", |world| world.core(member).is_none());
        self.rollbacks += u64::from(world.halt(member).is_some());
        world.replace_disk(member, real);
        world.start(member);
    }

    /// A peer that is down, if there is one.
    fn target(&self, world: &World, otherwise: MemberId) -> MemberId {
        let down = world.peers.keys().copied().filter(|&member| world.core(member).is_none());
        down.max().filter(|member| !self.condemned.contains(member)).unwrap_or(otherwise)
    }

    fn administer(&mut self, world: &mut World, action: Action) {
        let running = world.running();
        if let Some(&peer) = world.rng.choice(&running) {
            world.submit(peer, Request::Administer(action));
        }
    }

    /// Whether the peer has lost its disk, and is to be replaced.
    pub(super) fn has_condemned(&self, member: MemberId) -> bool {
        self.condemned.contains(&member)
    }

    /// A peer loses its disk and joins again under its name, if the cluster can spare it.
    fn replace(&mut self, world: &mut World, member: MemberId) {
        let known = world.core(member).and_then(|core| core.dht().catalog().members().get(&member));
        let Some(old) = known.filter(|known| !known.leaving).map(|known| known.profile.clone())
        else {
            return;
        };
        if !world.have_spaces_consented(member) {
            return;
        }
        world.crash(member, Crash::Kill);
        self.condemned.insert(member);
        let profile = Profile { key: self.profile(world).key, ..old };
        let ask_at = world.now() + Duration::from_millis(200);
        self.joiners.push(Joiner {
            profile,
            replaces: Some(member),
            asked: None,
            ask_at,
            may_be_logged: false,
        });
    }

    fn attend_joiners(&mut self, world: &mut World) {
        for mut joiner in std::mem::take(&mut self.joiners) {
            if let Some((contact, id)) = joiner.asked {
                match world.answer(id) {
                    None => {}
                    Some(Some(Ok(_))) if world.welcome(contact, &joiner.profile).is_some() => {
                        continue;
                    }
                    Some(answer) => {
                        joiner.may_be_logged |= answer
                            .as_ref()
                            .is_none_or(|a| a.as_ref().err().is_none_or(Error::is_unknown));
                        // The cluster may be unable to spare the old peer, so its disk is found again.
                        if let Some(old) = joiner.replaces.filter(|old| self.condemned.remove(old))
                        {
                            world.start(old);
                        }
                        if !joiner.may_be_logged && joiner.replaces.is_some()
                            || matches!(answer, Some(Err(Error::Refused(_))))
                        {
                            continue;
                        }
                        (joiner.asked, joiner.ask_at) =
                            (None, world.now() + Duration::from_millis(200));
                    }
                }
            } else if world.now() >= joiner.ask_at {
                let running = world.running();
                if let Some(&contact) = world.rng.choice(&running) {
                    let request =
                        world.join_request(joiner.profile.clone(), joiner.replaces.is_some());
                    joiner.asked = Some((contact, world.submit(contact, request)));
                } else if let Some(old) = joiner.replaces.filter(|old| self.condemned.remove(old)) {
                    // The others have all left, so there is nobody to ask.
                    world.start(old);
                    continue;
                }
            }
            self.joiners.push(joiner);
        }
    }
}

//! One seed's run with spaces: they are made, moved and deleted under random work, while the cluster suffers every kind
//! of fault and its peers come and go. Then all is healed, and each space is checked as `default` is.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{
    Action, Catalog, Change, DirectoryEdit, Ending, Member, Replicas, Seat, SpaceId,
};
use pulsetree_storage::dht::Request;
use pulsetree_storage::model::Level;

use super::chaos::{check, conditions};
use super::clients::Clients;
use super::lease_clients::LeaseClients;
use super::nemesis::Nemesis;
use super::spaces::edit;
use super::tentative_clients::TentativeClients;
use super::watchers::Watchers;
use super::{File, Path, Report, Workload, World, profile};
use crate::history::Verdict;

const DRAIN_MAX: Duration = Duration::from_secs(120);
const SPACES_MAX: usize = 4;
/// Two spaces may have the same name one after the other.
const NAMES: [&str; 3] = ["north", "south", "west"];

/// The clients of one space.
struct Tenants {
    clients: Clients,
    leases: LeaseClients,
    watchers: Watchers,
    tentative: TentativeClients,
}

#[derive(Default)]
struct Landlord {
    tenants: BTreeMap<SpaceId, Tenants>,
    asked: Vec<SpaceId>,
    /// The spaces that a deletion has been asked of.
    doomed: Vec<SpaceId>,
    strike_at: Time,
}

/// Panics if any guarantee is broken in any space.
pub fn run_spaces(seed: u64) -> Report {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut conditions = conditions(&mut rng);
    // Each lost packet breaks a tunnel, as a lost link does.
    (conditions.tuning.policy.level_max, conditions.loss) = (Level::LATEST, conditions.loss / 10.0);
    let mut world =
        World::found(rng.u64(..), conditions, profile("founder", 1), replicas(&mut rng));
    if rng.u8(0..3) == 0 {
        let far = Duration::from_millis(rng.u64(10..60));
        world.set_paths(move |from, to| Path {
            delay: if from.0 % 2 == to.0 % 2 { Duration::ZERO } else { far },
            ..Path::default()
        });
    }
    let mut nemesis = Nemesis::new(&mut world);
    for _ in 0..rng.usize(2..=6) {
        let profile = nemesis.profile(&mut world);
        world.join(Catalog::FOUNDER, profile, false);
    }
    world.await_steady();
    world.allow_spaces();
    let mut landlord = Landlord::default();
    for _ in 0..rng.usize(1..=2) {
        landlord.create(&mut world, &nemesis);
    }
    world.run_for(Duration::from_millis(rng.u64(0..2500)));
    let calm_at = world.now() + Duration::from_millis(rng.u64(3000..9000));
    loop {
        let is_stormy = world.now() < calm_at;
        let next = nemesis
            .attend(&mut world, is_stormy)
            .min(landlord.attend(&mut world, &nemesis, is_stormy));
        if !is_stormy {
            world.conditions.loss = 0.0;
            if nemesis.is_idle() && landlord.is_idle() {
                break;
            }
            assert!(
                world.now() - calm_at < DRAIN_MAX,
                "requests or joins never end\n{}",
                world.describe()
            );
        }
        let next = next.min(world.now() + Duration::from_millis(5));
        while world.step(next) {}
    }
    landlord.check(&mut world)
}

fn replicas(rng: &mut fastrand::Rng) -> Replicas {
    NonZeroU16::new(rng.u16(0..=3)).map_or(Replicas::All, Replicas::Count)
}

impl Tenants {
    fn new(rng: &mut fastrand::Rng, now: Time) -> Self {
        let mut workload = Workload::new(rng.u64(..), rng.usize(2..12));
        (workload.leases, workload.scans) = (rng.i64(-2..=2).max(0), true);
        workload.interactive = rng.choice([0, 2, 5]).expect("not empty");
        workload.isolates = workload.interactive > 0 && rng.bool();
        let (mut watchers, mut tentative) = (Watchers::default(), TentativeClients::default());
        for _ in 0..rng.u8(0..3) {
            watchers.add(workload.keys(1), rng.bool(), now + Duration::from_secs(rng.u64(0..3)));
        }
        tentative.pause_max = (rng.u8(0..3) == 0).then_some(Duration::from_millis(400));
        let leases = LeaseClients::new(workload.leases);
        Self {
            clients: Clients::new(
                rng.usize(2..5),
                workload,
                Duration::from_millis(rng.u64(100..800)),
            ),
            leases,
            watchers,
            tentative,
        }
    }

    fn attend(&mut self, world: &mut World, may_begin: bool) -> Time {
        self.leases.attend(world, may_begin);
        self.tentative.attend(world, &mut self.clients.workload, may_begin);
        self.watchers.attend(world, None);
        self.clients.attend(world, may_begin)
    }
}

impl Landlord {
    fn is_idle(&self) -> bool {
        self.tenants.values().all(|it| it.clients.is_idle() && it.tentative.is_idle())
    }

    fn attend(&mut self, world: &mut World, nemesis: &Nemesis, is_stormy: bool) -> Time {
        if is_stormy && world.now() >= self.strike_at && !world.running().is_empty() {
            self.strike_at = world.now() + Duration::from_millis(world.rng.u64(1..1200));
            self.strike(world, nemesis);
        }
        let mut next = world.now() + Duration::from_millis(50);
        for &id in &self.asked {
            if world.world_of(Some(id)).is_some() {
                let now = world.now();
                let tenants =
                    self.tenants.entry(id).or_insert_with(|| Tenants::new(&mut world.rng, now));
                next = next.min(world.in_space(Some(id), |space| tenants.attend(space, is_stormy)));
            }
        }
        next
    }

    fn create(&mut self, world: &mut World, nemesis: &Nemesis) {
        let mut peers =
            Vec::from_iter(world.peers.keys().copied().filter(|&it| !nemesis.has_condemned(it)));
        world.rng.shuffle(&mut peers);
        peers.truncate(world.rng.choice([1, 2, 3, 3, 3, 4, 5]).expect("not empty"));
        let (id, name) =
            (SpaceId(world.rng.u64(..)), world.rng.choice(NAMES).expect("not empty").to_owned());
        let replicas = replicas(&mut world.rng);
        self.asked.push(id);
        world.hosts.as_mut().expect("spaces are allowed").founders.insert(id, peers.clone());
        tell_anyone(
            world,
            edit(DirectoryEdit::Create { id, name, replicas, peers, revision: Default::default() }),
        );
    }

    fn strike(&mut self, world: &mut World, nemesis: &Nemesis) {
        let id = *world.rng.choice(&self.asked).expect("some have been asked for");
        let peer =
            world.rng.choice(Vec::from_iter(world.peers.keys().copied())).expect("not empty");
        let (kind, outage) = (world.rng.u8(0..20), Duration::from_millis(world.rng.u64(10..4000)));
        let seats =
            world.directory().get(id).map(|it| Vec::from_iter(it.seats())).unwrap_or_default();
        match (kind, world.rng.choice(seats)) {
            (0..3, _) if self.asked.len() < SPACES_MAX => self.create(world, nemesis),
            (3..9, _) => {
                let weight =
                    world.rng.choice([None, None, Some(Weight(0)), Some(Weight(2))]).flatten();
                tell_anyone(world, edit(DirectoryEdit::Seat { id, peer, weight }));
            }
            (9..14, Some(seat)) => tell_space(world, id, Action::Dismiss(seat)),
            (14, Some(_)) => {
                self.doomed.push(id);
                tell_space(world, id, Action::Close);
            }
            (15..17, Some(_)) => {
                let replicas = replicas(&mut world.rng);
                tell_space(world, id, Action::Replicate(replicas, Default::default()));
            }
            (17.., Some(seat)) => {
                let (member, file) = (
                    world.member_of(seat.peer, id),
                    world.rng.choice(File::ALL).expect("not empty"),
                );
                if let Some(member) = member {
                    world.in_space(Some(id), |space| space.hang(member, file, outage));
                }
            }
            _ => {}
        }
    }

    fn check(mut self, world: &mut World) -> Report {
        for &id in &self.asked {
            rescue(world, id);
        }
        world.await_steady();
        for &id in &self.doomed {
            // One that was asked in vain is deleted now, since its clients' history has refusals that no other has.
            while world.directory().get(id).is_some() {
                tell_space(world, id, Action::Close);
                world.run_for(Duration::from_secs(1));
                assert!(world.now() - Time::ZERO < 5 * DRAIN_MAX, "a deletion never ends");
            }
        }
        world.run_until("the peers have done their duties", World::are_duties_done);
        world.await_steady();
        let mut counts = BTreeMap::<_, u64>::new();
        let mut count = |name, number: usize| *counts.entry(name).or_default() += number as u64;

        for &id in &self.asked {
            let listed = world
                .directory()
                .get(id)
                .map(|it| Vec::from_iter(it.seats().map(|seat| seat.peer)));
            let holders = |world: &World| {
                Vec::from_iter(
                    world.running().into_iter().filter(|&peer| world.member_of(peer, id).is_some()),
                )
            };
            count(
                "spaces deleted",
                usize::from(world.directory().ending(id) == Some(Ending::Deleted)),
            );
            if listed.is_none() {
                world.run_until("no peer has files of a space that is not listed", |world| {
                    holders(world).is_empty()
                });
                continue;
            }
            world.await_space(id);
            let now = world.now();
            let Tenants { clients, leases, watchers, tentative } =
                self.tenants.entry(id).or_insert_with(|| Tenants::new(&mut world.rng, now));
            // A member that is removed takes with it the tentative transactions that only it had, as a disk that is put back does.
            let (issued, members) = world.in_space(Some(id), |space| {
                let has_lost = space.peers.len() > space.running().len();
                check(space, clients, leases, watchers, tentative, has_lost);
                let catalog = space.cores().next().expect("it has a root").dht().catalog();
                (
                    catalog.issued() as usize,
                    Vec::from_iter(catalog.seated().map(|(_, seat, _)| seat.peer)),
                )
            });
            world.await_space(id);
            let listing = world.directory().get(id).expect("it was not deleted");
            let (mut members, listed): (Vec<MemberId>, _) =
                (members, Vec::from_iter(listing.seats().map(|seat| seat.peer)));
            members.sort();
            assert_eq!(
                (&members, &holders(world)),
                (&listed, &listed),
                "the directory, the space and the files agree in the end"
            );
            count("spaces checked", 1);
            count(
                "admissions to spaces",
                issued - listing.charter.as_ref().map_or(0, |it| it.founders.len()),
            );
            count("members removed from spaces", issued - members.len());
            count(
                "requests done in spaces",
                clients.history.iter().filter(|it| matches!(it.verdict, Verdict::Done(_))).count(),
            );
        }
        let catalog = world.cores().next().expect("someone runs").dht().catalog();
        count("peers removed among spaces", catalog.issued() as usize - catalog.members().len());
        count("tunnels broken", world.hosts.as_ref().map_or(0, |hosts| hosts.breaks as usize));
        Report(counts)
    }
}

/// A space may have let its other peers go while one was being removed from the cluster. That one then stays, until the
/// operator adds another.
fn rescue(world: &mut World, id: SpaceId) {
    world.run_for(Duration::from_secs(3));
    let latest = |world: &World| {
        world
            .cores()
            .max_by_key(|core| core.dht().delivered())
            .map(|core| core.dht().catalog().clone())
    };
    let (Some(cluster), Some(space)) = (latest(world), world.world_of(Some(id)).and_then(latest))
    else {
        return;
    };
    let stays =
        |peer| cluster.members().get(&peer).is_some_and(|it| !it.leaving && !it.profile.witness);
    let can_go_on = |(_, seat, member): (_, Seat, &Member)| {
        stays(seat.peer) && !member.leaving && member.profile.weight > Weight(0)
    };
    let has_leaver = space
        .seated()
        .any(|(_, seat, _)| cluster.members().get(&seat.peer).is_some_and(|it| it.leaving));
    if !has_leaver || space.is_closed() || space.seated().any(can_go_on) {
        return;
    }
    let peer =
        world.running().into_iter().find(|&it| stays(it)).expect("the cluster keeps a replica");
    let weight = Some(Weight(1));
    match space.seated().find(|(_, seat, it)| seat.peer == peer && !it.leaving) {
        Some((member, ..)) => drop(world.insist_in(
            id,
            peer,
            &Request::Administer(Action::Change {
                member,
                change: Change { weight, ..Change::default() },
            }),
        )),
        None => drop(world.insist(peer, &edit(DirectoryEdit::Seat { id, peer, weight }))),
    }
}

fn tell_anyone(world: &mut World, request: Request) {
    let running = world.running();
    if let Some(peer) = world.rng.choice(running) {
        world.submit(peer, request);
    }
}

fn tell_space(world: &mut World, id: SpaceId, action: Action) {
    if world.world_of(Some(id)).is_some() {
        world.in_space(Some(id), |space| tell_anyone(space, Request::Administer(action)));
    }
}

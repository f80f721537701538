//! Several spaces on the same simulated peers.
//!
//! Each space is a [`World`] of its own, so every verb and every check works in it. The worlds share their time. A member
//! of a space lives and pauses with the process of its peer in `default`, and its envelopes go through that peer's tunnels.
//! The peers' [duties](pulsetree::node::duties) are the product's own, and are carried out here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pulsetree::node::duties::{Cluster, Condition, Duty, Record, Records, Roll, Tenure};
use pulsetree::node::{Delivery, Envelope, LinkSignal, Parcel};
use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::mesh::{PeerTable, Ways};
use pulsetree_overlay::tunnel::{self, Packet, Tunnels};
use pulsetree_pulse::Snapshot;
use pulsetree_storage::catalog::{Action, Catalog, Profile, Seat, SpaceId};
use pulsetree_storage::dht::{Fault, Request, RequestId};

use super::{Crash, World};

const DUTY_INTERVAL: Duration = Duration::from_millis(40);
const RETRY_INTERVAL: Duration = Duration::from_millis(300);

/// A space, or with `None` `default`.
pub type Space = Option<SpaceId>;

/// What a world has left for the others to take up.
pub(super) enum Crossing {
    /// In `default`: a packet has come for the first peer from the second.
    Packet(MemberId, MemberId, Packet<Parcel>),
    /// In `default`: the peer has taken a turn, or has started or stopped.
    Stirred(MemberId),
    /// In another space: the member sends this to that peer.
    Envelope(MemberId, MemberId, Envelope),
}

/// The worlds that are not in focus, and what ties them all together.
#[derive(Default)]
pub(super) struct Hosts {
    worlds: BTreeMap<Space, World>,
    processes: BTreeMap<MemberId, Process>,
    /// Each peer's member of each space, which it has files for.
    members: BTreeMap<(MemberId, SpaceId), MemberId>,
    /// The peer of each member of each space that there has ever been.
    peers: BTreeMap<(SpaceId, MemberId), MemberId>,
    duties_at: Time,
    /// How many bytes of envelopes each peer has been sent for each space.
    pub received: BTreeMap<(MemberId, SpaceId), usize>,
    pub breaks: u64,
    /// The founders of each space that has been asked for, whether or not it has been made.
    pub founders: BTreeMap<SpaceId, Vec<MemberId>>,
}

/// What the process of a peer has besides its core of `default`.
struct Process {
    run: u64,
    tunnels: Tunnels<Parcel>,
    ways: Option<(u64, Arc<Ways>)>,
    /// The spaces that it has started, and how those have ended that have.
    started: BTreeMap<SpaceId, Option<Condition>>,
    busy: BTreeMap<SpaceId, Wait>,
}

enum Wait {
    Until(Time),
    /// For the answers to these requests in these spaces.
    Requests(Vec<(Space, RequestId)>),
    /// For this member of the space to admit the seat.
    Welcome(MemberId, RequestId, Seat, Profile),
}

impl World {
    /// Does `work` in the world of a space. All the worlds go on meanwhile.
    pub fn in_space<T>(&mut self, space: Space, work: impl FnOnce(&mut World) -> T) -> T {
        let before = self.space;
        self.focus(space);
        let outcome = work(self);
        self.focus(before);
        outcome
    }

    fn focus(&mut self, space: Space) {
        if space != self.space {
            let mut hosts = self.hosts.take().expect("there are spaces");
            let mut other = hosts.worlds.remove(&space).expect("the space has been founded");
            other.advance_to(self.now());
            std::mem::swap(self, &mut other);
            hosts.worlds.insert(other.space, other);
            self.hosts = Some(hosts);
        }
    }

    /// The world of a space, if any of its peers has begun it.
    pub fn world_of(&self, space: Space) -> Option<&World> {
        if space == self.space { Some(self) } else { self.hosts.as_ref()?.worlds.get(&space) }
    }

    /// The worlds that are not in focus.
    pub(super) fn describe_others(&self) -> String {
        let describe = |(space, world): (&Space, &World)| {
            let seats =
                space.and_then(|id| self.directory().get(id)).map(|it| Vec::from_iter(it.seats()));
            format!("space {space:?}, with the seats {seats:?}\n{}", world.describe())
        };
        self.hosts.iter().flat_map(|hosts| &hosts.worlds).map(describe).collect()
    }

    /// The member that the peer has files for in the space.
    pub fn member_of(&self, peer: MemberId, space: SpaceId) -> Option<MemberId> {
        self.hosts.as_ref()?.members.get(&(peer, space)).copied()
    }

    pub fn peer_of(&self, space: SpaceId, member: MemberId) -> MemberId {
        self.hosts.as_ref().expect("there are spaces").peers[&(space, member)]
    }

    /// How many bytes of the space's frames the peer has been sent.
    pub fn received(&self, peer: MemberId, space: SpaceId) -> usize {
        self.hosts
            .as_ref()
            .and_then(|hosts| hosts.received.get(&(peer, space)))
            .copied()
            .unwrap_or(0)
    }

    /// Whether the peer is running, and has stopped its part in the space.
    pub fn has_failed(&self, peer: MemberId, space: SpaceId) -> bool {
        let ending =
            self.hosts.as_ref().and_then(|hosts| hosts.processes.get(&peer)?.started.get(&space));
        matches!(ending, Some(Some(Condition::Failed)))
    }

    /// Takes a stopped peer's files of the space away, and leaves its record.
    pub fn lose_files(&mut self, peer: MemberId, space: SpaceId) {
        self.hosts.as_mut().expect("there are spaces").members.remove(&(peer, space));
    }

    /// Whether no running peer has anything left to do for a space.
    pub fn are_duties_done(&self) -> bool {
        let Some((hosts, default)) = self.hosts.as_ref().zip(self.world_of(None)) else {
            return true;
        };
        hosts.processes.iter().all(|(&peer, process)| {
            let Some(core) = default.core(peer) else { return true };
            let (cluster, records) =
                (Cluster::of(core.dht().catalog()), default.disk(peer).contents().records.clone());
            cluster.concerns(peer, &records).into_iter().all(|id| {
                let condition = hosts.condition(process, self.world_of(Some(id)), peer, id);
                cluster.duties(peer, &records, id, condition.as_ref()).is_empty()
            })
        })
    }

    /// Lets the peers have spaces from now on. Call it in `default`.
    pub fn allow_spaces(&mut self) {
        self.hosts.get_or_insert_default();
        self.has_hosts = true;
        self.crossings.extend(self.running().into_iter().map(Crossing::Stirred));
    }

    /// Handles the next event of any world, if it is due by `limit`.
    pub(super) fn step_all(&mut self, limit: Time) -> bool {
        self.in_space(None, |default| {
            let mut hosts = default.hosts.take().expect("there are spaces");
            let has_stepped = hosts.step(default, limit);
            default.hosts = Some(hosts);
            has_stepped
        })
    }
}

impl Hosts {
    fn step(&mut self, default: &mut World, limit: Time) -> bool {
        self.cross(default);
        let spaces =
            self.worlds.iter().filter_map(|(&space, world)| Some((world.next_due()?, space)));
        let (due, space) = spaces
            .chain(default.next_due().map(|due| (due, None)))
            .min()
            .expect("`default` dials for ever");
        let now = default.now().max(due.min(self.duties_at).min(limit));
        default.advance_to(now);
        if self.duties_at <= now {
            self.duties_at = now + DUTY_INTERVAL;
            for peer in default.running() {
                self.do_duties(default, peer);
            }
        } else if due > limit {
            return false;
        } else {
            let world = self.worlds.get_mut(&space).unwrap_or(default);
            world.advance_to(now);
            world.step_alone(limit);
        }
        self.cross(default);
        true
    }

    fn world(&mut self, id: SpaceId, now: Time) -> &mut World {
        let world = self.worlds.get_mut(&Some(id)).expect("the space has been founded");
        world.advance_to(now);
        world
    }

    /// Takes up what each world has left for the others.
    fn cross(&mut self, default: &mut World) {
        for crossing in std::mem::take(&mut default.crossings) {
            match crossing {
                Crossing::Stirred(peer) => self.follow(default, peer),
                Crossing::Packet(peer, from, packet) => {
                    if let Some(process) = self.processes.get_mut(&peer) {
                        process.tunnels.handle_packet(default.clock(peer), from, packet);
                        self.dispatch(default, peer);
                    }
                }
                Crossing::Envelope(..) => unreachable!("`default` has links"),
            }
        }
        let stirred = self.worlds.iter_mut().filter(|(_, world)| !world.crossings.is_empty());
        for (space, crossings) in Vec::from_iter(
            stirred.map(|(&space, world)| (space, std::mem::take(&mut world.crossings))),
        ) {
            let id = space.expect("`default` is in focus");
            for crossing in crossings {
                if let Crossing::Envelope(member, to, envelope) = crossing {
                    self.send(default, self.peers[&(id, member)], to, Parcel::Link(id, envelope));
                }
            }
        }
    }

    fn send(&mut self, default: &mut World, peer: MemberId, to: MemberId, parcel: Parcel) {
        if let Some(process) = self.processes.get_mut(&peer) {
            process.tunnels.send(default.clock(peer), to, parcel);
            self.dispatch(default, peer);
        }
    }

    /// The peer's members of spaces that are running.
    fn running(&self, peer: MemberId) -> Vec<(SpaceId, MemberId)> {
        let members = self.members.range((peer, SpaceId(0))..=(peer, SpaceId(u64::MAX)));
        let members = members.map(|(&(_, id), &member)| (id, member));
        members.filter(|&(id, member)| self.worlds[&Some(id)].core(member).is_some()).collect()
    }

    /// Has the peer's spaces share the fate of its process, and know its ways.
    fn follow(&mut self, default: &mut World, peer: MemberId) {
        let (now, run) = (default.now(), default.peers[&peer].run.as_ref());
        if self.processes.get(&peer).map(|it| it.run) != run.map(|it| it.id) {
            for (id, member) in self.running(peer) {
                let world = self.world(id, now);
                world.crash(member, Crash::Kill);
                world
                    .crossings
                    .retain(|it| !matches!(it, Crossing::Envelope(from, ..) if *from == member));
            }
            self.processes.remove(&peer);
        }
        let Some(run) = run else { return };
        let process = self.processes.entry(peer).or_insert_with(|| Process {
            run: run.id,
            tunnels: Tunnels::new(default.disk(peer).contents().incarnations.current().incarnation),
            ways: None,
            started: BTreeMap::new(),
            busy: BTreeMap::new(),
        });
        let version = run
            .core
            .ways_version()
            .filter(|&version| process.ways.as_ref().is_none_or(|(known, _)| *known != version));
        let ways = version
            .zip(run.core.ways().filter(|_| version.is_some()))
            .map(|(version, ways)| (version, Arc::new(ways)));
        if let Some((_, ways)) = &ways {
            process.tunnels.set_ways(default.clock(peer), ways);
        }
        process.tunnels.turn(default.clock(peer));
        if let Some((version, ways)) = ways
            && process.ways.replace((version, ways.clone())).is_none_or(|(_, known)| known != ways)
        {
            for (id, member) in self.running(peer) {
                self.world(id, now).deliver(member, Delivery::Ways(ways.clone()));
            }
        }
        let paused_until = default.peers[&peer].paused_until;
        if paused_until > now {
            for (id, member) in self.running(peer) {
                self.world(id, now).pause(member, paused_until - now);
            }
        }
        self.dispatch(default, peer);
    }

    fn dispatch(&mut self, default: &mut World, peer: MemberId) {
        let now = default.now();
        while let Some(output) =
            self.processes.get_mut(&peer).and_then(|it| it.tunnels.poll_output())
        {
            match output {
                tunnel::Output::Send(to, packet) => default.send_packet(peer, to, packet),
                tunnel::Output::Broken(other) => {
                    self.breaks += 1;
                    for (id, member) in self.running(peer) {
                        self.world(id, now).deliver(member, Delivery::Broken(other));
                    }
                }
                tunnel::Output::Received(from, Parcel::Link(id, envelope)) => {
                    if let LinkSignal::Frames(frames) = &envelope.signal {
                        *self.received.entry((peer, id)).or_default() += frames.len();
                    }
                    match self
                        .members
                        .get(&(peer, id))
                        .copied()
                        .filter(|&it| self.worlds[&Some(id)].core(it).is_some())
                    {
                        Some(member) => {
                            self.world(id, now).deliver(member, Delivery::Envelope(from, envelope))
                        }
                        None => {
                            if let Some(bounced) = envelope.bounce() {
                                self.send(default, peer, from, Parcel::Link(id, bounced));
                            }
                        }
                    }
                }
                tunnel::Output::Received(_, parcel) => {
                    unreachable!("no simulated peer sends {parcel:?}")
                }
            }
        }
    }

    fn condition(
        &self,
        process: &Process,
        world: Option<&World>,
        peer: MemberId,
        id: SpaceId,
    ) -> Option<Condition> {
        process.started.get(&id)?.clone().or_else(|| {
            let (world, member) = (world?, *self.members.get(&(peer, id))?);
            Some(match (world.core(member), world.halt(member)) {
                (Some(core), _) => Condition::Running(Roll::of(core)),
                (None, Some(_)) => Condition::Failed,
                (None, None) => Condition::Removed,
            })
        })
    }

    fn do_duties(&mut self, default: &mut World, peer: MemberId) {
        let core =
            default.core(peer).filter(|_| default.peers[&peer].paused_until <= default.now());
        let Some(core) = core.filter(|_| self.processes.contains_key(&peer)) else { return };
        let records = default.disk(peer).contents().records.clone();
        if records == Records::default()
            && core.dht().catalog().directory().of_peer(peer).next().is_none()
        {
            return;
        }
        let cluster = Cluster::of(core.dht().catalog());
        for id in cluster.concerns(peer, &records) {
            let wait = self.processes.get_mut(&peer).expect("it runs").busy.remove(&id);
            let wait = match wait {
                Some(wait) => self.go_on(default, &cluster, id, wait),
                None => {
                    let condition = self.condition(
                        &self.processes[&peer],
                        self.worlds.get(&Some(id)),
                        peer,
                        id,
                    );
                    if let Some(ending @ (Condition::Failed | Condition::Removed)) = &condition {
                        self.process(peer).started.insert(id, Some(ending.clone()));
                    }
                    let records = default.disk(peer).contents().records.clone();
                    let duties = cluster.duties(peer, &records, id, condition.as_ref());
                    let mut requests = Vec::new();
                    let waits = Vec::from_iter(duties.into_iter().filter_map(|it| {
                        self.carry_out(default, &cluster, peer, id, it, &mut requests)
                    }));
                    waits
                        .into_iter()
                        .next()
                        .or((!requests.is_empty()).then_some(Wait::Requests(requests)))
                }
            };
            self.process(peer).busy.extend(wait.map(|wait| (id, wait)));
        }
    }

    fn process(&mut self, peer: MemberId) -> &mut Process {
        self.processes.get_mut(&peer).expect("it runs")
    }

    fn go_on(
        &mut self,
        default: &mut World,
        cluster: &Cluster,
        id: SpaceId,
        wait: Wait,
    ) -> Option<Wait> {
        let (now, later) = (default.now(), Some(Wait::Until(default.now() + RETRY_INTERVAL)));
        match wait {
            Wait::Until(until) => (now < until).then_some(wait),
            Wait::Requests(mut requests) => {
                requests.retain(|(space, request)| {
                    self.worlds.get_mut(space).unwrap_or(default).answer(*request).is_none()
                });
                if requests.is_empty() { later } else { Some(Wait::Requests(requests)) }
            }
            Wait::Welcome(contact, request, seat, profile) => {
                let world = self.world(id, now);
                let Some(answer) = world.answer(request) else {
                    return Some(Wait::Welcome(contact, request, seat, profile));
                };
                // Some answers are lost, so that the same seat is asked for again.
                let is_heard = matches!(answer, Some(Ok(_))) && world.rng.u8(0..4) > 0;
                let core = world.core(contact).filter(|_| is_heard);
                let Some((core, member)) = core
                    .and_then(|core| Some((core, core.dht().catalog().with_key(&profile.key)?)))
                else {
                    return later;
                };
                let mut peer_table = core.mesh().peer_table().clone();
                peer_table.entry(contact).or_default().contact = core.mesh().contact().clone();
                let base = core.order().base().clone();
                self.take_seat(default, cluster, id, (seat, member, profile), base, peer_table);
                None
            }
        }
    }

    fn carry_out(
        &mut self,
        default: &mut World,
        cluster: &Cluster,
        peer: MemberId,
        id: SpaceId,
        duty: Duty,
        requests: &mut Vec<(Space, RequestId)>,
    ) -> Option<Wait> {
        let (now, listing, recorded) = (
            default.now(),
            cluster.directory.get(id),
            default.disk(peer).contents().records.get(id).cloned(),
        );
        let record = |default: &World, record| {
            default.disk(peer).contents().records.set(id, record, cluster.directory.changed())
        };
        let member = self.members.get(&(peer, id)).copied();
        match duty {
            Duty::Found(seat, member) => {
                let charter = listing?.charter.as_ref()?;
                let base = Catalog::founding_space(charter, &BTreeMap::new());
                let profile = charter.founders[usize::from(member.0)].clone();
                self.worlds.entry(Some(id)).or_insert_with(|| default.nested(id));
                self.take_seat(
                    default,
                    cluster,
                    id,
                    (seat, member, profile),
                    base,
                    PeerTable::new(),
                );
            }
            Duty::Join(seat) => {
                let (profile, ways) = (
                    listing?.profile(peer, &cluster.peers[&peer])?,
                    self.processes[&peer].ways.clone()?.1,
                );
                let near = listing?
                    .seats()
                    .filter(|it| ways.contains_key(&it.peer))
                    .filter_map(|it| self.members.get(&(it.peer, id)).copied());
                let near =
                    Vec::from_iter(near.filter(|&it| self.worlds[&Some(id)].core(it).is_some()));
                let (contact, world) = (default.rng.choice(near)?, self.world(id, now));
                let request = world.join_request(profile.clone(), true);
                return Some(Wait::Welcome(contact, world.submit(contact, request), seat, profile));
            }
            Duty::Hold => record(default, Some(Record { tenure: Tenure::Held, ..recorded? })),
            Duty::Start => {
                let (recorded, ways) = (recorded?, self.processes[&peer].ways.clone());
                let ending = self.start(now, id, member, &recorded, ways.map(|(_, ways)| ways));
                if let Some(member) = member.filter(|_| ending.is_none()) {
                    let mark = self.world(id, now).disk(member).contents().incarnations.current();
                    record(default, Some(Record { mark, ..recorded }));
                }
                self.process(peer).started.insert(id, ending);
            }
            Duty::Discard | Duty::SetAside => {
                if let Some(member) = self.members.remove(&(peer, id)) {
                    self.world(id, now).stop_for_good(member);
                }
                self.process(peer).started.remove(&id);
                record(default, Some(Record { tenure: Tenure::Over, ..recorded? }));
            }
            Duty::Forget => record(default, None),
            Duty::Edit(edit) => requests.push((
                None,
                default.submit(peer, Request::Administer(Action::EditDirectory(edit))),
            )),
            Duty::Dismiss(seat) => requests.push((
                Some(id),
                self.world(id, now).submit(member?, Request::Administer(Action::Dismiss(seat))),
            )),
        }
        None
    }

    /// Returns how it has ended, if it could not start.
    fn start(
        &mut self,
        now: Time,
        id: SpaceId,
        member: Option<MemberId>,
        record: &Record,
        ways: Option<Arc<Ways>>,
    ) -> Option<Condition> {
        let (world, Some(member)) = (self.world(id, now), member) else {
            return Some(Condition::Failed);
        };
        if !record.admits(&world.disk(member).contents().incarnations) {
            world
                .peers
                .entry(member)
                .and_modify(|peer| peer.halt = Some(Fault::Outdated("its record is later")));
            return Some(Condition::Failed);
        }
        world.start(member);
        if let Some(ways) = ways {
            world.deliver(member, Delivery::Ways(ways));
        }
        None
    }

    fn take_seat(
        &mut self,
        default: &World,
        cluster: &Cluster,
        id: SpaceId,
        (seat, member, profile): (Seat, MemberId, Profile),
        base: Snapshot,
        peer_table: PeerTable,
    ) {
        let earlier = self.peers.insert((id, member), seat.peer);
        assert_eq!(
            earlier, None,
            "member {member} of the space would begin with empty files for the second time"
        );
        let old = self.members.insert((seat.peer, id), member);
        let world = self.world(id, default.now());
        if let Some(old) = old {
            world.stop_for_good(old);
        }
        world.add_files(member, base, peer_table).contents().key = profile.key;
        self.process(seat.peer).started.remove(&id);
        let name = cluster.directory.get(id).map_or("", |listing| &listing.name);
        default.disk(seat.peer).contents().records.set(
            id,
            Some(Record::new(name, seat.granted, Tenure::Held)),
            cluster.directory.changed(),
        );
    }
}

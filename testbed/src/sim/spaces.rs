//! The verbs for spaces. They are called in the world of `default`.

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_storage::catalog::{Action, Directory, DirectoryEdit, Replicas, Seat, SpaceId};
use pulsetree_storage::dht::Request;

use pulsetree_storage::model::SlotSet;

use super::World;

pub(super) fn edit(edit: DirectoryEdit) -> Request {
    Request::Administer(Action::EditDirectory(edit))
}

impl World {
    /// That of the running peer which has delivered most.
    pub fn directory(&self) -> &Directory {
        let dhts =
            self.world_of(None).expect("there is always `default`").cores().map(|core| core.dht());
        dhts.max_by_key(|dht| dht.delivered()).expect("some peer runs").catalog().directory()
    }

    /// Makes a space, and waits until the running ones of its peers are steady.
    pub fn create_space(&mut self, name: &str, peers: &[MemberId], replicas: Replicas) -> SpaceId {
        self.allow_spaces();
        let (id, contact) = (SpaceId(self.rng.u64(..)), self.running()[0]);
        self.insist(
            contact,
            &edit(DirectoryEdit::Create {
                id,
                name: name.to_owned(),
                replicas,
                peers: peers.to_vec(),
                revision: Default::default(),
            }),
        );
        self.await_space(id);
        id
    }

    /// Waits until no peer has a duty left, and the space is steady with a root.
    pub fn await_space(&mut self, id: SpaceId) {
        self.await_steady();
        self.run_until("the space has a root", |world| {
            world.world_of(Some(id)).is_some_and(|it| it.root().is_some())
        });
        self.in_space(Some(id), World::await_steady);
    }

    /// Whether each of the peer's spaces could do without it, even if it and all that are leaving already never ran again.
    pub(super) fn have_spaces_consented(&self, peer: MemberId) -> bool {
        let Some(default) =
            self.cores().max_by_key(|core| core.dht().delivered()).filter(|_| self.has_hosts)
        else {
            return true;
        };
        let peers = default.dht().catalog().members();
        let (directory, founders) =
            (default.dht().catalog().directory(), self.hosts.iter().flat_map(|it| &it.founders));
        // A space that is still to be made could not be asked, and would begin with a failure that it may not survive.
        let is_awaited = founders.into_iter().any(|(&id, its)| {
            its.contains(&peer) && directory.get(id).is_none() && directory.ending(id).is_none()
        });
        !is_awaited
            && directory.of_peer(peer).all(|(id, listing)| {
                let root = self.world_of(Some(id)).and_then(|space| space.core(space.root()?));
                let (Some(root), Some(seat)) = (root, listing.seat(peer)) else { return false };
                let catalog = root.dht().catalog();
                let others: MemberSet = catalog
                    .seated()
                    .filter(|(_, it, _)| {
                        it.peer != peer && peers.get(&it.peer).is_some_and(|it| !it.leaving)
                    })
                    .map(|(id, ..)| id)
                    .collect();
                let held: SlotSet =
                    others.iter().map(|it| catalog.ring().holding(it).current).collect();
                root.dht().check_loss(seat, root.order()).is_ok()
                    && root.order().configuration().is_majority(&others)
                    && held == SlotSet::ALL
            })
    }

    /// Gives a peer a seat.
    pub fn seat(&mut self, id: SpaceId, peer: MemberId) {
        self.insist(self.running()[0], &edit(DirectoryEdit::Seat { id, peer, weight: None }));
    }

    pub fn seat_of(&self, id: SpaceId, peer: MemberId) -> Option<Seat> {
        self.directory().get(id)?.seat(peer)
    }

    /// Repeats a request at a peer's member of a space until it succeeds.
    pub fn insist_in(
        &mut self,
        id: SpaceId,
        peer: MemberId,
        request: &Request,
    ) -> pulsetree_storage::dht::Reply {
        // A crash that has just happened reaches the spaces with the next step.
        self.run_for(std::time::Duration::from_millis(1));
        self.run_until("the member runs", |world| {
            world.member_of(peer, id).is_some_and(|member| {
                world.world_of(Some(id)).is_some_and(|it| it.core(member).is_some())
            })
        });
        let member = self.member_of(peer, id).expect("it runs");
        self.in_space(Some(id), |space| space.insist(member, request))
    }
}

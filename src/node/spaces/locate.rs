//! Finding the member of a space that is to serve a client's request.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::MemberId;
use pulsetree_storage::catalog::{SpaceId, SpaceRefusal, check_space_name};
use pulsetree_storage::dht::Error;
use tokio::time::{Instant, sleep};

use super::{Spaces, lock};
use crate::node::duties::{Cluster, Tenure};
use crate::node::handle::Handle;
use crate::node::switch::{Answer, Question};

/// A space that has just been made, or whose peer has just started, gets this long to come up.
const START_TIMEOUT: Duration = Duration::from_secs(2);
const START_INTERVAL: Duration = Duration::from_millis(25);

pub(crate) enum Place {
    /// This peer's own handle for the space.
    Here(Handle),
    /// The space, and the peer to pass the request to.
    There(SpaceId, MemberId),
}

impl Spaces {
    /// Finds the space with this name. Before it says that there is none, it catches up with the directory.
    pub(super) async fn find(&self, name: &str) -> Result<(SpaceId, Arc<Cluster>), Error> {
        let look = || {
            let (cluster, records) = (self.cluster(), self.records.borrow().clone());
            // A peer that restarts while it is cut off may not get as far in the log of `default` as it once did.
            let held = records.iter().filter(|_| !cluster.is_current(&records)).find(|(id, it)| {
                it.name == name
                    && it.tenure == Tenure::Held
                    && cluster.directory.ending(*id).is_none()
            });
            let id = held.map(|(id, _)| id).or(cluster.directory.named(name).map(|(id, _)| id))?;
            Some((id, cluster))
        };
        if let Some(found) = look() {
            return Ok(found);
        }
        check_space_name(name)?;
        let refreshed = self.setting.default.try_refresh_rules().await;
        look().ok_or_else(|| match refreshed {
            Ok(()) => SpaceRefusal::Unknown(name.to_owned()).into(),
            Err(_) => Error::SpaceUnheardOf(name.to_owned()),
        })
    }

    /// `pinned` is the peer that has the request's interactive transaction, if it has one.
    pub async fn locate(&self, name: &str, pinned: Option<MemberId>) -> Result<Place, Error> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let (id, cluster) = self.find(name).await?;
            let (member, listing) = (self.member(id), cluster.directory.get(id));
            let pinned = pinned.filter(|&peer| listing.is_some_and(|it| it.seat(peer).is_some()));
            match (&member, pinned) {
                (_, Some(peer)) if peer != self.me() => return Ok(Place::There(id, peer)),
                (Some(member), _) if pinned.is_some() || member.is_settled(self.me()) => {
                    return Ok(Place::Here(member.handle.clone()));
                }
                _ => {}
            }
            let located = lock(&self.located).get(&id).copied();
            if let Some(peer) = located.filter(|&peer| self.is_seated(id, peer)) {
                return Ok(Place::There(id, peer));
            }
            let peers = listing.map(|it| self.setting.switch.nearest(it)).unwrap_or_default();
            let mut unfit = member.map(|it| Place::Here(it.handle));
            for &peer in peers.iter().filter(|&&peer| peer != self.me()) {
                match self.setting.switch.ask(peer, id, &Question::Fitness).await {
                    Ok(Answer::Yes) => {
                        let mut located = lock(&self.located);
                        located.retain(|id, _| cluster.directory.get(*id).is_some());
                        located.insert(id, peer);
                        return Ok(Place::There(id, peer));
                    }
                    // Without a majority, it still serves local reads and tentative writes.
                    Ok(_) => drop(unfit.get_or_insert(Place::There(id, peer))),
                    Err(_) => {}
                }
            }
            let may_come_up =
                !peers.is_empty() || self.setting.switch.started.elapsed() < 2 * START_TIMEOUT;
            match unfit {
                Some(place) => return Ok(place),
                None if may_come_up && Instant::now() < deadline => sleep(START_INTERVAL).await,
                None => return Err(Error::SpaceUnreachable),
            }
        }
    }

    pub fn is_seated(&self, id: SpaceId, peer: MemberId) -> bool {
        self.cluster().directory.get(id).is_some_and(|listing| listing.seat(peer).is_some())
    }

    /// Has the next request for the space look for a member anew.
    pub fn forget_place(&self, id: SpaceId) {
        lock(&self.located).remove(&id);
    }

    /// This peer's own handle for a space whose request another has passed on, and whether it is fit for more.
    pub fn here(&self, id: SpaceId) -> Option<(Handle, bool)> {
        self.member(id).map(|member| (member.handle.clone(), member.is_fit(self.me())))
    }
}

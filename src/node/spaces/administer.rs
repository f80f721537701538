//! Making, changing, listing and deleting spaces. Each call takes the caller's handle for `default`.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use pulsetree_base::MemberId;
use pulsetree_overlay::net::random;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{
    Action, DEFAULT_SPACE, DirectoryEdit, Ending, Listing, Refusal, Replicas, SpaceId, SpaceRefusal,
};
use pulsetree_storage::dht::Error;

use super::Spaces;
use crate::node::duties::Cluster;
use crate::node::handle::Handle;
use crate::node::rebuild::revision_after;
use crate::node::switch::{Answer, Parting, Question};
use crate::{Problem, Severity, Space, Status};

const REPLICAS_DEFAULT: Replicas = Replicas::Count(NonZeroU16::new(3).unwrap());
/// To etcd's clients, revision 0 means "the latest".
const FIRST_REVISION: Revision = Revision(1);
const LOOKS_AT_ONCE: usize = 64;
const NEWS_TIMEOUT: Duration = Duration::from_secs(2);

/// The peers that a space is made on.
pub(crate) enum Founders {
    Zone(String),
    Named(Vec<String>),
}

fn peer_named(cluster: &Cluster, name: &str) -> Result<MemberId, Error> {
    Ok(cluster.named(name).ok_or_else(|| SpaceRefusal::NoPeer(name.to_owned()))?)
}

async fn edit(caller: &Handle, edit: DirectoryEdit) -> Result<(), Error> {
    caller.administer(Action::EditDirectory(edit)).await.map(drop)
}

impl Spaces {
    /// The space as the latest directory has it, as far as this peer can tell.
    async fn listed(&self, name: &str) -> Result<(SpaceId, Listing, Arc<Cluster>), Error> {
        if name == DEFAULT_SPACE {
            return Err(SpaceRefusal::Default.into());
        }
        self.setting.default.refresh_rules().await;
        let (id, cluster) = self.find(name).await?;
        Ok((id, cluster.directory.get(id).ok_or(Error::NoPrimary)?.clone(), cluster))
    }

    /// The names of all the spaces but `default`.
    pub fn names(&self) -> Vec<String> {
        self.cluster().directory.iter().map(|(_, it)| it.name.clone()).collect()
    }

    /// The names of a space's peers.
    pub fn peers_of(&self, name: &str) -> Vec<String> {
        let cluster = self.cluster();
        let seats =
            cluster.directory.named(name).into_iter().flat_map(|(_, listing)| listing.seats());
        seats.filter_map(|seat| Some(cluster.peers.get(&seat.peer)?.name.clone())).collect()
    }

    pub fn has_any(&self) -> bool {
        self.cluster().directory.iter().next().is_some()
    }

    /// Fails unless there is a space with this name.
    pub async fn check_exists(&self, name: &str) -> Result<(), Error> {
        if name == DEFAULT_SPACE { Ok(()) } else { self.find(name).await.map(drop) }
    }

    pub async fn create(
        &self,
        caller: &Handle,
        name: String,
        founders: Founders,
        replicas: Option<Replicas>,
    ) -> Result<(), Error> {
        caller.catch_up().await?;
        let (cluster, rules) = (self.cluster(), caller.rules());
        // Users are let into a space by its name.
        let heir = rules.security.accounts.users.iter().find(|(_, it)| it.spaces.contains(&name));
        if let Some((user, _)) =
            heir.filter(|_| name != DEFAULT_SPACE && cluster.directory.named(&name).is_none())
        {
            return Err(SpaceRefusal::HasUser(user.clone()).into());
        }
        let peers: Vec<_> = match founders {
            Founders::Named(names) => {
                names.iter().map(|name| peer_named(&cluster, name)).collect::<Result<_, _>>()?
            }
            Founders::Zone(zone) => {
                let peers = cluster.peers.iter().filter(|(id, it)| {
                    it.zone.as_ref() == Some(&zone) && !cluster.departing.contains(**id)
                });
                Some(Vec::from_iter(peers.map(|(&id, _)| id)))
                    .filter(|it| !it.is_empty())
                    .ok_or(SpaceRefusal::EmptyZone(zone))?
            }
        };
        let (id, replicas) =
            (SpaceId(u64::from_le_bytes(random())), replicas.unwrap_or(REPLICAS_DEFAULT));
        // A watcher or a guard from an earlier space of this name must not take these revisions for its own.
        let revision = if cluster.directory.has_had(&name) {
            revision_after(FIRST_REVISION)
        } else {
            FIRST_REVISION
        };
        edit(caller, DirectoryEdit::Create { id, name, replicas, peers, revision }).await
    }

    /// Gives a peer a seat. If it has a member that is running, only that one's weight can change.
    pub async fn add(
        &self,
        caller: &Handle,
        name: &str,
        peer_name: &str,
        weight: Option<Weight>,
    ) -> Result<(), Error> {
        let (id, listing, cluster) = self.listed(name).await?;
        let peer = peer_named(&cluster, peer_name)?;
        if !matches!(
            self.setting.switch.ask_space(id, &listing, &Question::Reweigh(peer, weight)).await?,
            Answer::Yes
        ) {
            edit(caller, DirectoryEdit::Seat { id, peer, weight }).await?;
        } else if let Some(weight) = weight {
            self.tell_directory(DirectoryEdit::Weigh(id, peer, weight)).await;
        }
        caller.note_deed(&format!("added {peer_name:?} to the space {name:?}"));
        Ok(())
    }

    /// Has the space begin to let a peer go. That needs no majority of the cluster.
    pub async fn remove(&self, caller: &Handle, name: &str, peer_name: &str) -> Result<(), Error> {
        let (id, listing, cluster) = self.listed(name).await?;
        let seat = listing
            .seat(peer_named(&cluster, peer_name)?)
            .ok_or_else(|| SpaceRefusal::NotSeated(peer_name.to_owned()))?;
        caller.note_deed(&format!("asked the space {name:?} to remove {peer_name:?}"));
        self.setting.switch.ask_space(id, &listing, &Question::Dismiss(seat)).await?;
        Ok(())
    }

    /// With `is_forced`, it only takes the space out of the directory, and its peers keep their files.
    pub async fn delete(&self, caller: &Handle, name: &str, is_forced: bool) -> Result<(), Error> {
        let (id, listing, _) = self.listed(name).await?;
        caller.note_deed(&format!(
            "asked to delete the space {name:?}{}",
            if is_forced { " by force" } else { "" }
        ));
        if is_forced {
            return edit(caller, DirectoryEdit::End(id, Ending::Abandoned)).await;
        }
        self.setting.switch.ask_space(id, &listing, &Question::Close).await?;
        self.tell_directory(DirectoryEdit::End(id, Ending::Deleted)).await;
        Ok(())
    }

    /// Passes on what a space has decided, if the cluster can be reached.
    async fn tell_directory(&self, news: DirectoryEdit) {
        let _ = tokio::time::timeout(NEWS_TIMEOUT, edit(&self.setting.default, news)).await;
    }

    /// Begins to remove a peer from the cluster. With `is_forced` its spaces are not asked, and it returns the names of those that would have objected.
    pub async fn remove_peer(
        &self,
        caller: &Handle,
        name: &str,
        is_forced: bool,
    ) -> Result<Vec<String>, Error> {
        caller.refresh_rules().await;
        let cluster = self.cluster();
        // After a rejoin, it is the old self that can be stuck.
        let old =
            cluster.peers.iter().find(|(_, it)| is_forced && it.name == name).map(|(&id, _)| id);
        let peer = old.or(cluster.named(name)).ok_or(Refusal::NoSuchMember)?;
        let parting = if is_forced { Parting::Abrupt } else { Parting::Gradual };
        let objections = self.setting.switch.objections(&cluster, peer, parting).await;
        if let Some((_, objection)) =
            objections.first().filter(|_| !is_forced && !cluster.departing.contains(peer))
        {
            return Err(objection.clone().into());
        }
        let has_seats = cluster.directory.of_peer(peer).next().is_some();
        caller
            .administer(if is_forced && has_seats {
                Action::Expel(peer)
            } else {
                Action::Leave(peer)
            })
            .await?;
        Ok(objections.into_iter().map(|(space, _)| space).filter(|_| is_forced).collect())
    }

    /// All the spaces but `default`, in the order of their names.
    pub async fn list(&self) -> Vec<Space> {
        self.setting.default.refresh_rules().await;
        let cluster = self.cluster();
        let looks = Vec::from_iter(
            cluster.directory.iter().map(|(id, listing)| self.look(&cluster, id, listing)),
        );
        let mut spaces: Vec<_> =
            futures::stream::iter(looks).buffer_unordered(LOOKS_AT_ONCE).collect().await;
        spaces.sort_by(|a, b| a.name.cmp(&b.name));
        spaces
    }

    pub async fn show(&self, name: &str) -> Result<Space, Error> {
        let (id, listing, cluster) = self.listed(name).await?;
        Ok(self.look(&cluster, id, &listing).await)
    }

    /// Asks the nearest members, until one is in the space's primary component.
    async fn look(&self, cluster: &Cluster, id: SpaceId, listing: &Listing) -> Space {
        let mut found: Option<Status> = None;
        for peer in self.setting.switch.nearest(listing) {
            if found.as_ref().is_none_or(|it| !it.primary)
                && let Ok(Answer::Status(json)) =
                    self.setting.switch.ask(peer, id, &Question::Status).await
            {
                found = serde_json::from_slice(&json).ok().or(found);
            }
        }
        let unreachable = Problem {
            code: "space_unreachable".to_owned(),
            severity: Severity::Error,
            message: "No peer of the space can be reached from this one.".to_owned(),
            advice: "If its site is only cut off, the space goes on working there. Otherwise start its peers, recover it, or give it up with `pulsetree space delete NAME --force`.".to_owned(),
        };
        let status =
            found.unwrap_or_else(|| Status { problems: vec![unreachable], ..Status::default() });
        let peers =
            listing.seats().filter_map(|seat| Some(cluster.peers.get(&seat.peer)?.name.clone()));
        let Status { primary, root, revision, failures_tolerated, rebalancing, problems, .. } =
            status;
        Space {
            name: listing.name.clone(),
            id: id.to_string(),
            peers: peers.collect(),
            primary,
            root,
            revision,
            failures_tolerated,
            rebalancing,
            problems,
        }
    }
}

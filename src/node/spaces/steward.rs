//! Carrying out this peer's duties to its spaces.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::MemberId;
use pulsetree_overlay::mesh::PeerTable;
use pulsetree_pulse::{Revision, Snapshot};
use pulsetree_storage::catalog::{Action, Catalog, Ending, Listing, Profile, Seat, SpaceId};
use pulsetree_storage::dht::Error;
use pulsetree_storage::tentative;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::{Spaces, State, lock};
use crate::node::data::{DataError, Label};
use crate::node::duties::{Cluster, Condition, Duty, Record, Records, Tenure};
use crate::node::switch::{Answer, Question, Welcome};

/// How long a space waits after a duty has failed, at first and at most.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(5));

/// So many spaces at once may work on their files.
static DISK_WORK: Semaphore = Semaphore::const_new(4);

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Request(#[from] Error),
}

impl Spaces {
    /// Works on the duties of all spaces at once, and on those of each in turn, until the peer stops.
    pub(super) async fn keep(self: Arc<Self>) {
        let (mut clusters, mut is_stopping) =
            (self.setting.cluster.clone(), self.is_stopping.subscribe());
        // The task of each space that is being worked on, and the pause of each whose last duty failed.
        let (mut tasks, mut busy, mut pauses) = (JoinSet::new(), HashMap::new(), BTreeMap::new());
        loop {
            let cluster = clusters.borrow_and_update().clone();
            let concerns = cluster.concerns(self.me(), &self.records.borrow());
            for id in concerns {
                if busy.values().all(|its| *its != id)
                    && let duties @ [_, ..] = &self.duties(&cluster, id)[..]
                {
                    let work = self.clone().work(
                        cluster.clone(),
                        id,
                        duties.to_vec(),
                        pauses.get(&id).copied(),
                    );
                    busy.insert(tasks.spawn(work).id(), id);
                }
            }
            self.publish();
            tokio::select! {
                biased;
                _ = is_stopping.wait_for(|&it| it) => return,
                Some(done) = tasks.join_next_with_id() => {
                    // One that has panicked stays busy.
                    let Ok((task, pause)) = done else { continue };
                    let id = busy.remove(&task).expect("each task has its space");
                    match pause {
                        Some(pause) => pauses.insert(id, pause),
                        None => pauses.remove(&id),
                    };
                }
                changed = clusters.changed() => if changed.is_err() { return },
                () = self.steward.notified() => {}
            }
        }
    }

    fn duties(&self, cluster: &Cluster, id: SpaceId) -> Vec<Duty> {
        let condition = lock(&self.members).get(&id).map(|state| match state {
            State::Running(member) => Condition::Running(member.roll.borrow().clone()),
            State::Failed(_) => Condition::Failed,
            State::Removed => Condition::Removed,
        });
        cluster.duties(self.me(), &self.records.borrow(), id, condition.as_ref())
    }

    /// Returns how long it has paused, if a duty has failed.
    async fn work(
        self: Arc<Self>,
        cluster: Arc<Cluster>,
        id: SpaceId,
        duties: Vec<Duty>,
        paused: Option<Duration>,
    ) -> Option<Duration> {
        let recorded = self.records.borrow().get(id).cloned();
        let name =
            cluster.directory.get(id).map(|it| &it.name).or(recorded.as_ref().map(|it| &it.name));
        let span = tracing::error_span!("space", name);
        let (pause, mut has_failed) = (paused.map_or(RETRY.0, |it| RETRY.1.min(2 * it)), false);
        for duty in duties {
            if let Err(setback) =
                self.carry_out(&cluster, id, recorded.clone(), duty).instrument(span.clone()).await
            {
                has_failed = true;
                if pause == RETRY.1 && paused != Some(pause) {
                    span.in_scope(|| tracing::warn!("a change to the space waits: {setback}"));
                }
            }
        }
        if has_failed {
            tokio::time::sleep(pause).await;
        }
        has_failed.then_some(pause)
    }

    async fn carry_out(
        self: &Arc<Self>,
        cluster: &Cluster,
        id: SpaceId,
        recorded: Option<Record>,
        duty: Duty,
    ) -> Result<(), Setback> {
        let (seen, listed) =
            (cluster.directory.changed(), || cluster.directory.get(id).expect("it has a seat"));
        let record = || recorded.clone().expect("this duty follows from a record");
        match duty {
            Duty::Found(seat, member) => {
                let charter = listed().charter.as_ref().expect("it is a founder");
                let base = Catalog::founding_space(charter, &BTreeMap::new());
                let profile = charter.founders[usize::from(member.0)].clone();
                self.take_seat(
                    label(id, listed(), member, profile),
                    seat,
                    base,
                    PeerTable::new(),
                    seen,
                )
                .await?;
                tracing::info!("this peer is one of the space's first");
            }
            Duty::Join(seat) => {
                let profile =
                    listed().profile(seat.peer, &cluster.peers[&seat.peer]).expect("it has a seat");
                let answer = self
                    .setting
                    .switch
                    .ask_space(id, listed(), &Question::Join(profile.clone()))
                    .await;
                let Answer::Welcome(welcome) = answer.map_err(Error::from)? else {
                    return Err(Error::Unanswered.into());
                };
                let Welcome { member, base, peer_table } = *welcome;
                self.take_seat(label(id, listed(), member, profile), seat, base, peer_table, seen)
                    .await?;
                tracing::info!("joined the space");
            }
            Duty::Hold => {
                let held = Record { tenure: Tenure::Held, ..record() };
                self.on_disk(move |spaces| spaces.record(id, Some(held), seen)).await?;
            }
            Duty::Start => {
                let record = record();
                self.on_disk(move |spaces| {
                    spaces.start_member(id, &record);
                    Ok(())
                })
                .await?;
            }
            Duty::Discard | Duty::SetAside => {
                // The files of a member that has failed may hold what a recovery needs.
                let is_kept = duty == Duty::SetAside
                    || matches!(lock(&self.members).get(&id), Some(State::Failed(_)));
                if let Some(member) = self.member(id) {
                    member.stop().await;
                }
                let (over, is_deleted) = (
                    Record { tenure: Tenure::Over, ..record() },
                    cluster.directory.ending(id) == Some(Ending::Deleted),
                );
                self.on_disk(move |spaces| {
                    spaces.vacate(
                        id,
                        over,
                        !is_deleted && (is_kept || spaces.has_unsettled(id)),
                        seen,
                    )
                })
                .await?;
            }
            Duty::Forget => self.on_disk(move |spaces| spaces.record(id, None, seen)).await?,
            Duty::Edit(edit) => {
                self.setting.default.administer(Action::EditDirectory(edit)).await?;
            }
            Duty::Dismiss(seat) => {
                let mut member = self.member(id).ok_or(Error::Stopping)?;
                // A refusal that is certain would otherwise be logged again and again.
                member
                    .handle
                    .inspect(move |it| it.core.dht().check_dismissal(seat, it.core.order()))
                    .await??;
                member.handle.administer(Action::Dismiss(seat)).await?;
                // The roll follows the answer, and the old one would bring the same duty again.
                let _ = tokio::time::timeout(RETRY.0, member.roll.changed()).await;
            }
        }
        Ok(())
    }

    async fn on_disk(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<(), DataError> + Send + 'static,
    ) -> Result<(), Setback> {
        let (_turn, spaces, span) =
            (DISK_WORK.acquire().await, self.clone(), tracing::Span::current());
        Ok(tokio::task::spawn_blocking(move || span.in_scope(|| work(&spaces)))
            .await
            .map_err(|_| Error::Stopping)??)
    }

    /// Makes the files of a new member, and then records its seat.
    async fn take_seat(
        self: &Arc<Self>,
        label: Label,
        seat: Seat,
        base: Snapshot,
        peer_table: PeerTable,
        seen: Revision,
    ) -> Result<(), Setback> {
        self.on_disk(move |spaces| {
            let (id, parent) = (label.id, &spaces.setting.directory);
            if spaces.records.borrow().get(id).is_none() {
                // These were begun before a crash, and have never been used.
                parent.set_space_aside(id, &label.name)?;
            }
            let directory = parent.space(id)?;
            if let Some(aside) = parent.clear_space(&directory, &label)? {
                tracing::warn!(
                    "moved the old files to {aside:?}; delete them when the space is well"
                );
            }
            directory.open()?.enrol_in_space(&label, base, &peer_table)?;
            spaces.record(id, Some(Record::new(&label.name, seat.granted, Tenure::Held)), seen)?;
            lock(&spaces.members).remove(&id);
            Ok(())
        })
        .await
    }

    /// Whether the files have tentative transactions that no other peer may have, or cannot tell.
    fn has_unsettled(&self, id: SpaceId) -> bool {
        let read = || {
            let directory = self.setting.directory.space(id).ok()?;
            let file =
                directory.open_offline(directory.open().ok()?.label().ok()??.owner()).ok()?;
            tentative::unsettled_in(Box::new(file)).ok()
        };
        self.setting.directory.space_path(id).exists()
            && read().is_none_or(|unsettled| !unsettled.is_empty())
    }

    fn vacate(
        &self,
        id: SpaceId,
        over: Record,
        is_kept: bool,
        seen: Revision,
    ) -> Result<(), DataError> {
        let directory = &self.setting.directory;
        if !is_kept {
            directory.delete_space(id)?;
            tracing::info!("this peer no longer has the space, and has deleted its files");
        } else if let Some(aside) = directory.set_space_aside(id, &over.name)? {
            tracing::warn!(
                "this peer no longer has the space, and has moved its files to {aside:?}; `pulsetree recover --space` can read them"
            );
        }
        self.record(id, Some(over), seen)?;
        lock(&self.members).remove(&id);
        Ok(())
    }

    /// Stores a record, or drops it. This waits for the disk.
    pub(super) fn record(
        &self,
        id: SpaceId,
        record: Option<Record>,
        seen: Revision,
    ) -> Result<(), DataError> {
        self.change_records(|records| records.set(id, record, seen))
    }

    pub(super) fn change_records(
        &self,
        change: impl FnOnce(&mut Records),
    ) -> Result<(), DataError> {
        let files = lock(&self.files);
        let mut records = (**self.records.borrow()).clone();
        change(&mut records);
        if records == **self.records.borrow() {
            return Ok(());
        }
        let stopped = || {
            DataError::Io(
                self.setting.directory.whole_path(),
                std::io::Error::other("the peer is stopping"),
            )
        };
        files.as_ref().ok_or_else(stopped)?.set_records(&records)?;
        self.records.send_replace(Arc::new(records));
        Ok(())
    }
}

fn label(id: SpaceId, listing: &Listing, member: MemberId, profile: Profile) -> Label {
    Label { id, name: listing.name.clone(), member, profile }
}

//! Starting and stopping this peer's member of one space.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use pulsetree_base::MemberId;
use pulsetree_storage::catalog::{Seat, SpaceId};
use pulsetree_storage::dht::Fault;
use tokio::sync::watch;
use tracing::Instrument;

use super::{Spaces, State, lock};
use crate::node::core::{Core, Tuning};
use crate::node::data::{DataError, Directory, Files};
use crate::node::disk_monitor::DiskMonitor;
use crate::node::disks::Disks;
use crate::node::driver::{Driver, Halt, INPUTS_MAX, Input, Parts, Port, SpacePort};
use crate::node::duties::{Record, Roll};
use crate::node::handle::{Handle, InSpace, Queues};
use crate::node::narrate::narrate;
use crate::node::readers::Readers;
use crate::node::workers::Threads;

/// Huge pages make one busy space faster. The allocator spreads many small ones thinly, and they then take three times the memory.
#[cfg(target_os = "linux")]
const SPACES_WITH_HUGE_PAGES_MAX: usize = 4;

#[derive(Clone)]
pub(super) struct Member {
    pub handle: Handle,
    pub roll: watch::Receiver<Roll>,
    /// This closes when its files have.
    ended: watch::Receiver<()>,
}

impl Member {
    /// Whether it has caught up, and is not leaving.
    pub fn is_settled(&self, me: MemberId) -> bool {
        self.handle.gauges.has_replayed.load(Ordering::Acquire) && self.roll.borrow().keeps(me)
    }

    /// Whether it should be sent other peers' requests.
    pub fn is_fit(&self, me: MemberId) -> bool {
        self.is_settled(me) && self.handle.rootless_since().borrow().is_none()
    }

    pub async fn stop(mut self) {
        let _ = self.handle.inputs.send_async(Input::Stop).await;
        let _ = self.ended.changed().await;
    }
}

/// Says why a member has stopped, without the advice that is for a whole peer.
fn describe(halt: &Halt) -> String {
    match halt {
        Halt::Fault(Fault::Outdated(_)) | Halt::Data(DataError::Outdated(_)) => {
            "its files are missing, or older than its part in the space".to_owned()
        }
        Halt::Data(DataError::Disk(path, error)) => format!("cannot use {path:?}: {error}"),
        halt => halt.to_string(),
    }
}

impl Spaces {
    /// This waits for the disk.
    pub(super) fn start_member(self: &Arc<Self>, id: SpaceId, record: &Record) {
        #[cfg(target_os = "linux")]
        if lock(&self.members).len() >= SPACES_WITH_HUGE_PAGES_MAX {
            // If it fails, the peer only takes more memory.
            let _ = rustix::thread::disable_transparent_huge_pages(true);
        }
        if let Err(halt) = self.try_start(id, record) {
            self.note_end(id, Some(Err(halt)));
        }
    }

    fn try_start(self: &Arc<Self>, id: SpaceId, record: &Record) -> Result<(), Halt> {
        let (setting, path) = (&self.setting, self.setting.directory.space_path(id));
        let outdated = || DataError::Outdated(path.clone());
        let directory =
            Some(setting.directory.space(id)?).filter(Directory::has_log).ok_or_else(outdated)?;
        let files = directory.open()?;
        let seat = Seat { peer: self.me(), granted: record.granted };
        let label = files
            .label()?
            .filter(|it| it.id == id && Seat::of(&it.profile.key) == Some(seat))
            .ok_or_else(outdated)?;
        let offline = directory.open_offline(label.owner())?;
        let mut boot = files.boot(label.member, &label.profile, &offline)?;
        if !record.admits(&boot.incarnations) {
            return Err(files.mark_outdated().into());
        }
        self.record(
            id,
            Some(Record { mark: boot.incarnations.current(), ..record.clone() }),
            Default::default(),
        )?;
        // A member is remembered by the others only if it has some address.
        boot.contact.addresses = vec![format!("/pulsetree-peer/{}", self.me().0)];
        let mirrors = setting
            .mirrors
            .iter()
            .filter(|(name, _)| *name == record.name)
            .map(|(_, prefix)| prefix.clone());
        let tuning = Tuning { mirrors: mirrors.collect(), ..setting.tuning.clone() };
        let mut core = Core::new(setting.switch.now(), boot, tuning, fastrand::u64(..))?;
        if let Some(space) = *setting.default.disk.space.borrow() {
            core.set_disk_space(space);
        }
        let ((inputs, received), (questions, unanswered)) =
            (flume::bounded(INPUTS_MAX), flume::bounded(INPUTS_MAX));
        let (disks, readers) = (
            Disks::start(Threads::Pool, &files, offline, &inputs),
            Readers::start(Threads::Pool, &inputs),
        );
        let port = SpacePort::attach(&setting.switch, id, inputs.clone(), self.steward.clone());
        let (roll, switch) = (port.roll.subscribe(), setting.switch.clone());
        let (port, cluster, name) = (Port::Space(port), setting.cluster_id, label.profile.name);
        let driver = Driver::new(Parts {
            core,
            port,
            switch,
            cluster,
            name,
            disks,
            readers,
            questions: unanswered,
        });
        let disk = DiskMonitor::new(directory.whole_path(), directory.quota, files.clone());
        let space = InSpace { id, name: record.name.clone(), default: setting.default.clone() };
        let handle = Handle::new(
            &driver,
            Queues { inputs, questions },
            disk,
            setting.default.peer.clone(),
            Some(space),
        );
        let (alive, ended) = watch::channel(());
        lock(&self.members)
            .insert(id, State::Running(Member { handle: handle.clone(), roll, ended }));
        tokio::spawn(
            narrate(handle.clone(), record.mark == Default::default(), setting.switch.started)
                .in_current_span(),
        );
        let spaces = self.clone();
        let run = async move {
            // A task of its own, so that a panic ends only this space.
            let outcome =
                tokio::spawn(driver.run_pooled(received).in_current_span()).await.ok().flatten();
            let close = move || (close(&handle, files, outcome), directory).0;
            spaces.note_end(id, tokio::task::spawn_blocking(close).await.ok().flatten());
            drop(alive);
        };
        tokio::spawn(run.in_current_span());
        Ok(())
    }

    fn note_end(&self, id: SpaceId, outcome: Option<Result<(), Halt>>) {
        let state = match outcome {
            Some(Ok(())) => None,
            Some(Err(Halt::Removed)) => Some(State::Removed),
            Some(Err(halt)) => Some(State::Failed(describe(&halt))),
            None => Some(State::Failed("it met an internal error".to_owned())),
        };
        if let Some(State::Failed(cause)) = &state {
            tracing::error!("this peer has stopped its part in the space: {cause}");
        }
        self.setting.switch.attach(id, None);
        match state {
            Some(state) => lock(&self.members).insert(id, state),
            None => lock(&self.members).remove(&id),
        };
        self.steward.notify_one();
    }
}

/// Closes the files, and marks those that must not be started from again.
fn close(
    handle: &Handle,
    files: Files,
    outcome: Option<Result<(), Halt>>,
) -> Option<Result<(), Halt>> {
    handle.disk.close();
    if let Some(Err(Halt::Fault(Fault::Outdated(_)))) = outcome {
        files.mark_outdated();
    }
    outcome
}

//! The spaces other than `default`, as one peer runs and reaches them.
//!
//! | Module | Does |
//! |---|---|
//! | `member` | Starts and stops this peer's member of one space |
//! | `steward` | Carries out this peer's [duties](super::duties) |
//! | `tracking` | Keeps track of how the members stand |
//! | `inquiries` | Answers the other peers' questions |
//! | `locate` | Finds the member that is to serve a client |
//! | `administer` | Makes, changes, lists and deletes spaces |

mod administer;
mod inquiries;
mod locate;
mod member;
mod steward;
mod tracking;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pulsetree_base::MemberId;
use pulsetree_overlay::ClusterId;
use pulsetree_storage::catalog::SpaceId;
use pulsetree_storage::model::Key;
use tokio::io::DuplexStream;
use tokio::sync::{Notify, mpsc, watch};

use super::core::Tuning;
use super::data::{Directory, Files};
use super::duties::{Cluster, Records};
use super::handle::Handle;
use super::switch::{Arrivals, Switch};
pub(crate) use administer::Founders;
pub(crate) use locate::Place;
use member::Member;

pub(crate) struct Spaces {
    setting: Setting,
    /// It is told of whatever may bring a duty.
    steward: Arc<Notify>,
    /// What is stored. It changes only under the lock of `files`.
    records: watch::Sender<Arc<Records>>,
    /// The files of `default`, until the peer stops.
    files: Mutex<Option<Files>>,
    members: Mutex<BTreeMap<SpaceId, State>>,
    /// For each space, the peer that this one passes requests to.
    located: Mutex<BTreeMap<SpaceId, MemberId>>,
    pipes: tokio::sync::Mutex<mpsc::Receiver<DuplexStream>>,
    is_stopping: watch::Sender<bool>,
}

/// What the spaces have from their peer.
pub(super) struct Setting {
    pub default: Handle,
    pub switch: Arc<Switch>,
    pub cluster: watch::Receiver<Arc<Cluster>>,
    pub cluster_id: ClusterId,
    pub directory: Arc<Directory>,
    pub tuning: Tuning,
    /// The prefixes to keep a local copy of, each with the name of its space.
    pub mirrors: Vec<(String, Key)>,
}

/// How a space that has been started stands.
#[derive(Clone)]
enum State {
    Running(Member),
    /// With the cause.
    Failed(String),
    Removed,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Spaces {
    pub(super) fn start(
        setting: Setting,
        files: Files,
        records: Records,
        arrivals: Arrivals,
    ) -> Arc<Self> {
        let (steward, members, located, is_stopping) = Default::default();
        let (records, files, pipes) =
            (watch::Sender::new(Arc::new(records)), Some(files).into(), arrivals.pipes.into());
        let spaces = Arc::new(Self {
            setting,
            steward,
            records,
            files,
            members,
            located,
            pipes,
            is_stopping,
        });
        tokio::spawn(spaces.clone().keep());
        tokio::spawn(spaces.clone().measure());
        tokio::spawn(spaces.clone().watch_turns());
        tokio::spawn(spaces.clone().keep_marks());
        tokio::spawn(spaces.clone().answer_inquiries(arrivals.inquiries));
        spaces
    }

    /// This peer's number in the cluster.
    pub fn me(&self) -> MemberId {
        self.setting.switch.me
    }

    fn cluster(&self) -> Arc<Cluster> {
        self.setting.cluster.borrow().clone()
    }

    fn member(&self, id: SpaceId) -> Option<Member> {
        match lock(&self.members).get(&id)? {
            State::Running(member) => Some(member.clone()),
            State::Failed(_) | State::Removed => None,
        }
    }

    /// In the order of their ids.
    fn running(&self) -> Vec<(SpaceId, Member)> {
        let ids = Vec::from_iter(lock(&self.members).keys().copied());
        ids.into_iter().filter_map(|id| Some((id, self.member(id)?))).collect()
    }

    /// Opens a stream to the API of another peer, if that can be reached.
    pub fn open_pipe(&self, peer: MemberId) -> Option<DuplexStream> {
        self.setting.switch.open_pipe(peer)
    }

    /// Waits for a stream that another peer opens.
    pub async fn accept_pipe(&self) -> Option<DuplexStream> {
        self.pipes.lock().await.recv().await
    }

    /// Has each member hand its root's role over, and waits until their files are closed.
    pub(super) async fn stop(self: &Arc<Self>) {
        self.is_stopping.send_replace(true);
        let running = self.running();
        futures::future::join_all(running.iter().map(|(_, member)| member.clone().stop())).await;
        self.store_marks(running).await;
    }

    /// Lets go of the files of `default`, so that they are closed in good order.
    pub(super) fn close(&self) {
        self.is_stopping.send_replace(true);
        // A write that hangs must not keep the process from ending.
        drop(self.files.try_lock().map(|mut files| files.take()));
    }
}

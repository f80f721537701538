//! The watchers of one client's stream.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Notice, Watch, WatchId};
use pulsetree_storage::store::Event;
use tokio::sync::{mpsc, oneshot};

use super::Handle;
use crate::node::driver::{Driver, Input};

/// How much is taken from the core at once.
const TAKEN_WATCHERS_MAX: usize = 1024;
const TAKEN_BYTES_MAX: usize = 256 << 10;

/// Nothing is buffered for them unless [`next`](Self::next) is called. Dropping it ends them all.
pub(crate) struct Watchers {
    handle: Handle,
    ids: HashSet<WatchId>,
    /// The watchers in `ids`, and any that the core opened for a call that was cancelled.
    opened: Arc<Mutex<HashSet<WatchId>>>,
    /// The channel needs no limit: a watcher is in it once at most.
    waker: mpsc::UnboundedSender<WatchId>,
    woken: mpsc::UnboundedReceiver<WatchId>,
    /// What is on its way to the core and back. It is kept here so that no cancelled call loses it.
    unsent: VecDeque<Input>,
    taking: Option<oneshot::Receiver<Vec<(WatchId, Notice)>>>,
    taken: VecDeque<(WatchId, Notice)>,
}

impl Handle {
    pub fn watchers(&self) -> Watchers {
        let (waker, woken) = mpsc::unbounded_channel();
        let (ids, opened, unsent, taken) = Default::default();
        Watchers { handle: self.clone(), ids, opened, waker, woken, unsent, taking: None, taken }
    }
}

impl Watchers {
    /// Also returns the revision of this peer's last write, after which a watch without a start begins.
    pub async fn add(&mut self, watch: Watch) -> Result<(WatchId, Revision), Error> {
        let (waker, (answer, answered)) = (self.waker.clone(), oneshot::channel());
        let opened = self.opened.clone();
        self.unsent.push_back(Input::Inspect(Box::new(move |driver| {
            let outcome = driver.core.dht_mut().watch(watch);
            if let Ok((id, _)) = outcome {
                opened.lock().unwrap_or_else(PoisonError::into_inner).insert(id);
                driver.wakers.insert(id, waker);
            }
            drop(answer.send(outcome));
        })));
        self.flush().await?;
        let (id, revision) = answered.await.map_err(|_| Error::Stopping)??;
        self.ids.insert(id);
        Ok((id, revision))
    }

    /// Nothing more is heard of it.
    pub fn remove(&mut self, id: WatchId) {
        if self.ids.remove(&id) {
            self.opened.lock().unwrap_or_else(PoisonError::into_inner).remove(&id);
            self.tell(move |driver| unwatch(driver, id));
        }
    }

    /// Asks for a batch, even an empty one, when the watcher has had all up to `revision`. It
    /// replaces any such request that is still open.
    pub fn nudge(&mut self, id: WatchId, revision: Revision) {
        self.tell(move |driver| driver.core.dht_mut().nudge(id, revision));
    }

    /// Waits for news of any watcher. `None` means that the peer is stopping. It is safe to cancel.
    pub async fn next(&mut self) -> Option<(WatchId, Notice)> {
        loop {
            while let Some((id, notice)) = self.taken.pop_front() {
                if self.ids.contains(&id) {
                    if let Notice::Compacted(_) = notice {
                        self.remove(id);
                    }
                    return Some((id, notice));
                }
            }
            self.flush().await.ok()?;
            if let Some(taking) = &mut self.taking {
                let taken = taking.await;
                self.taking = None;
                self.taken = taken.ok()?.into();
                continue;
            }
            let (mut ids, mut standing) = (Vec::new(), self.handle.rootless_since());
            tokio::select! {
                _ = self.woken.recv_many(&mut ids, TAKEN_WATCHERS_MAX) => self.take(ids),
                _ = standing.wait_for(|_| false) => return None,
            }
        }
    }

    fn take(&mut self, ids: Vec<WatchId>) {
        let (waker, (answer, taking)) = (self.waker.clone(), oneshot::channel());
        self.taking = Some(taking);
        self.tell(move |driver| {
            let (mut ids, mut taken, mut bytes) = (ids.into_iter(), Vec::new(), 0);
            while bytes < TAKEN_BYTES_MAX
                && let Some(id) = ids.next()
            {
                let Some(notice) = driver.core.dht_mut().take(id) else { continue };
                if let Notice::Events(batch) = &notice {
                    bytes += batch.events.iter().map(Event::bytes).sum::<usize>();
                }
                taken.push((id, notice));
            }
            let _ = ids.try_for_each(|id| waker.send(id));
            drop(answer.send(taken));
        });
    }

    fn tell(&mut self, work: impl FnOnce(&mut Driver) + Send + 'static) {
        self.unsent.push_back(Input::Inspect(Box::new(work)));
        // If the core is too busy, the next call that can wait sends it.
        let _ = self.try_flush();
    }

    /// Returns whether all was sent.
    fn try_flush(&mut self) -> Result<bool, Error> {
        while let Some(input) = self.unsent.pop_front() {
            match self.handle.inputs.try_send(input) {
                Ok(()) => {}
                Err(flume::TrySendError::Full(back)) => {
                    self.unsent.push_front(back);
                    return Ok(false);
                }
                Err(flume::TrySendError::Disconnected(_)) => return Err(Error::Stopping),
            }
        }
        Ok(true)
    }

    async fn flush(&mut self) -> Result<(), Error> {
        while !self.try_flush()? {
            tokio::time::sleep(super::ENQUEUE_INTERVAL).await;
        }
        Ok(())
    }
}

impl Drop for Watchers {
    fn drop(&mut self) {
        let opened = self.opened.clone();
        self.tell(move |driver| {
            for id in opened.lock().unwrap_or_else(PoisonError::into_inner).drain() {
                unwatch(driver, id);
            }
        });
        let (unsent, inputs) = (std::mem::take(&mut self.unsent), self.handle.inputs.clone());
        if let Some(runtime) =
            tokio::runtime::Handle::try_current().ok().filter(|_| !unsent.is_empty())
        {
            runtime.spawn(async move {
                for input in unsent {
                    let _ = inputs.send_async(input).await;
                }
            });
        }
    }
}

fn unwatch(driver: &mut Driver, id: WatchId) {
    driver.wakers.remove(&id);
    driver.core.dht_mut().unwatch(id);
}

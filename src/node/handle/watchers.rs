//! The watchers of one client's stream.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Access;
use pulsetree_storage::dht::{Error, Notice, Watch, WatchId};
use pulsetree_storage::model::Keys;
use pulsetree_storage::store::Event;
use tokio::sync::{mpsc, oneshot, watch};

use super::Handle;
use crate::node::driver::{Driver, Input};
use crate::node::rules::Rules;

/// How much is taken from the core at once.
const TAKEN_WATCHERS_MAX: usize = 1024;
const TAKEN_BYTES_MAX: usize = 256 << 10;

/// Nothing is buffered for them unless [`next`](Self::next) is called. Dropping it ends them all.
pub(crate) struct Watchers {
    handle: Handle,
    /// Each watcher, with its keys.
    ids: HashMap<WatchId, Keys>,
    rules: watch::Receiver<Arc<Rules>>,
    /// The watchers that have lost their permission, and have yet to be told.
    refused: Vec<(WatchId, Error)>,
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
        let (rules, refused) = (self.follow_rules(), Vec::new());
        Watchers {
            handle: self.clone(),
            rules,
            refused,
            ids,
            opened,
            waker,
            woken,
            unsent,
            taking: None,
            taken,
        }
    }
}

impl Watchers {
    /// Also returns the revision of this peer's last write, after which a watch without a start begins.
    pub async fn add(&mut self, watch: Watch) -> Result<(WatchId, Revision), Error> {
        let keys = watch.keys().clone();
        self.handle.permit(|subject| subject.check(Access::Read, &keys)).await?;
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
        self.ids.insert(id, keys);
        Ok((id, revision))
    }

    /// Nothing more is heard of it.
    pub fn remove(&mut self, id: WatchId) {
        if self.ids.remove(&id).is_some() {
            self.opened.lock().unwrap_or_else(PoisonError::into_inner).remove(&id);
            self.tell(move |driver| unwatch(driver, id));
        }
    }

    /// Asks for a batch, even an empty one, when the watcher has had all up to `revision`. It
    /// replaces any such request that is still open.
    pub fn nudge(&mut self, id: WatchId, revision: Revision) {
        self.tell(move |driver| driver.core.dht_mut().nudge(id, revision));
    }

    /// Waits for news of any watcher. `None` means that the core has stopped. It is safe to cancel.
    /// A watcher whose caller may no longer read its keys gets an error, and is ended.
    pub async fn next(&mut self) -> Option<(WatchId, Result<Notice, Error>)> {
        loop {
            // The core publishes new rules before it gives out any event that is later than they are.
            if self.rules.has_changed().ok()? {
                self.review();
            }
            if let Some((id, error)) = self.refused.pop() {
                return Some((id, Err(error)));
            }
            while let Some((id, notice)) = self.taken.pop_front() {
                if self.ids.contains_key(&id) {
                    if let Notice::Compacted(_) = notice {
                        self.remove(id);
                    }
                    return Some((id, Ok(notice)));
                }
            }
            self.flush().await.ok()?;
            if let Some(taking) = &mut self.taking {
                let taken = taking.await;
                self.taking = None;
                self.taken = taken.ok()?.into();
                continue;
            }
            let mut ids = Vec::new();
            tokio::select! {
                            _ = self.woken.recv_many(&mut ids, TAKEN_WATCHERS_MAX) => self.take(ids),
                            () = self.handle.stopped() => return None,
            changed = self.rules.changed() => changed.ok().map(|()| self.review())?,
                        }
        }
    }

    /// Ends the watchers that the rules no longer allow.
    fn review(&mut self) {
        self.rules.mark_unchanged();
        let check =
            |keys| self.handle.with_subject(|subject| subject.check(Access::Read, keys)).flatten();
        let refused: Vec<_> =
            self.ids.iter().filter_map(|(&id, keys)| Some((id, check(keys).err()?))).collect();
        for (id, denial) in refused {
            self.remove(id);
            self.refused.push((id, self.handle.refuse(denial)));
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

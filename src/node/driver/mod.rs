//! Running one core against real links, disks and time. That of `default` has a thread of its own, and those of the other
//! spaces share a pool.

mod cluster_port;
mod input;
mod pooled;
mod space_port;
mod standing;

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_overlay::ClusterId;
use pulsetree_storage::dht::{Error, Reply, Request, RequestId, WatchId};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::core::{Core, Output};
use super::disks::{DiskEvent, Disks};
use super::network_thread::NetworkThread;
use super::readers::Readers;
use super::switch::Switch;
use crate::Status;
pub(super) use cluster_port::ClusterPort;
pub(crate) use input::Halt;
use input::{Answer, TentativeAsker};
pub(super) use input::{Asker, Input};
pub(super) use space_port::SpacePort;
pub(super) use standing::Gauges;

/// How many inputs may wait, and how many questions.
pub(super) const INPUTS_MAX: usize = 8192;
/// The most inputs in one turn.
const TURN_INPUTS_MAX: usize = 2048;
/// How long a stopping peer tries to hand over the root role and finish its requests.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// How a core reaches the other members.
pub(super) enum Port {
    Cluster(Box<ClusterPort>),
    Space(SpacePort),
}

/// What a driver is made of.
pub(super) struct Parts {
    /// Its time must be that of the switch.
    pub core: Core,
    pub port: Port,
    pub switch: Arc<Switch>,
    pub cluster: ClusterId,
    /// The peer's name.
    pub name: String,
    pub disks: Disks,
    pub readers: Readers,
    pub questions: flume::Receiver<Input>,
}

pub(super) struct Driver {
    pub core: Core,
    port: Port,
    switch: Arc<Switch>,
    cluster: ClusterId,
    name: String,
    disks: Disks,
    readers: Readers,
    questions: flume::Receiver<Input>,
    /// The answers of this turn.
    answers: Vec<Answer>,
    askers: HashMap<RequestId, Asker>,
    tentative_askers: HashMap<RequestId, TentativeAsker>,
    requests: u64,
    stop_by: Option<Time>,
    pub rootless_since: watch::Sender<Option<Instant>>,
    pub gauges: Arc<Gauges>,
    /// Whom to tell when each watcher has news.
    pub wakers: HashMap<WatchId, mpsc::UnboundedSender<WatchId>>,
}

impl Driver {
    pub fn new(
        Parts { core, port, switch, cluster, name, disks, readers, questions }: Parts,
    ) -> Self {
        Self {
            core,
            port,
            switch,
            cluster,
            name,
            disks,
            readers,
            questions,
            answers: Vec::new(),
            askers: HashMap::new(),
            tentative_askers: HashMap::new(),
            requests: 0,
            stop_by: None,
            rootless_since: watch::Sender::new(Some(Instant::now())),
            gauges: Arc::default(),
            wakers: HashMap::new(),
        }
    }

    pub fn is_member(&self) -> bool {
        self.core.dht().catalog().members().contains_key(&self.core.me())
    }

    pub fn now(&self) -> Time {
        self.switch.now()
    }

    fn timeout(&self) -> Duration {
        self.core.poll_timeout() - self.now()
    }

    pub fn status(&self) -> Status {
        let (links, sent) = match &self.port {
            Port::Cluster(port) => (Some(port), port.sent),
            Port::Space(port) => (None, port.sent),
        };
        let mut status = self
            .core
            .status(self.now(), self.cluster, &self.name, |member| links?.transport(member));
        (status.counters.bytes_sent, status.counters.messages_sent) = sent;
        status
    }

    /// Runs on this thread until told to stop, or until the peer cannot go on.
    pub fn run(
        mut self,
        inputs: flume::Receiver<Input>,
        mut network: NetworkThread,
    ) -> Result<(), Halt> {
        let outcome = loop {
            let first = network.receive(&inputs, self.timeout());
            if let ControlFlow::Break(outcome) = self.step(first, &inputs) {
                break outcome;
            }
        };
        drop(network);
        self.finish(inputs);
        outcome
    }

    /// Waits for the disks.
    fn finish(mut self, inputs: flume::Receiver<Input>) {
        match &mut self.port {
            Port::Cluster(_) => self.switch.set_ways(Default::default(), Default::default()),
            Port::Space(port) => port.detach(&mut self.core, &self.switch),
        }
        // Nothing may wait for this driver any more: not the other peers, and not the disks.
        drop((inputs.drain(), self.questions.drain()));
        drop((
            inputs,
            self.questions,
            self.answers,
            self.port,
            self.askers,
            self.tentative_askers,
            self.wakers,
            self.rootless_since,
            self.core,
        ));
        self.readers.finish();
        self.disks.finish();
    }

    /// Takes a turn with `first` and whatever else is waiting.
    fn step(
        &mut self,
        first: Option<Input>,
        inputs: &flume::Receiver<Input>,
    ) -> ControlFlow<Result<(), Halt>> {
        let now = self.now();
        match self.turn(now, first, inputs) {
            Ok(()) if self.stop_by.is_none_or(|by| now < by && !self.is_ready_to_stop()) => {
                ControlFlow::Continue(())
            }
            outcome => ControlFlow::Break(outcome),
        }
    }

    fn turn(
        &mut self,
        now: Time,
        first: Option<Input>,
        inputs: &flume::Receiver<Input>,
    ) -> Result<(), Halt> {
        let mut has_news = false;
        for input in first.into_iter().chain(inputs.try_iter()).take(TURN_INPUTS_MAX) {
            has_news |= !input.is_heartbeat();
            self.handle(now, input)?;
        }
        // An idle peer of a large cluster hears little else.
        if !has_news && now < self.core.poll_timeout() {
            self.core.answer_heartbeats()?;
            self.dispatch(now);
            return Ok(());
        }
        if let Port::Space(port) = &self.port
            && inputs.is_empty()
        {
            port.recover(now, &mut self.core, &self.switch);
        }
        self.core.turn(now)?;
        if let Port::Cluster(port) = &mut self.port {
            port.follow_catalog(now, &self.core, &self.disks)?;
        }
        self.follow_root();
        self.dispatch(now);
        match &mut self.port {
            Port::Cluster(port) => port.observe(now, &self.core),
            Port::Space(port) => port.observe(&self.core),
        }
    }

    fn is_ready_to_stop(&self) -> bool {
        let (order, component) = (self.core.order(), self.core.mesh().component());
        let others = component.members.iter().filter(|&member| member != self.core.me()).collect();
        // Leaving before the successor has been elected would cost it this peer's vote.
        let is_succeeded = !order.is_root() && self.core.dht().is_primary();
        // Peers that have only just met may not have linked to each other yet.
        let is_needed = self.core.mesh().is_only_way();
        let is_idle = self.askers.is_empty() && self.tentative_askers.is_empty();
        is_idle && !is_needed && (is_succeeded || !order.configuration().is_majority(&others))
    }

    fn handle(&mut self, now: Time, input: Input) -> Result<(), Halt> {
        match input {
            Input::Network(event) => {
                let Port::Cluster(port) = &mut self.port else {
                    unreachable!("only `default` has links")
                };
                if let Some((request, asker)) =
                    port.handle(now, &mut self.core, &self.switch, event)?
                {
                    self.submit(now, request, asker);
                }
            }
            Input::Switch(delivery) => self.core.handle_delivery(now, delivery)?,
            Input::Questions => {
                for question in self.questions.clone().drain() {
                    self.handle(now, question)?;
                }
            }
            Input::Request(_, Some(checked_at), asker)
                if checked_at < self.core.dht().catalog().security().accounts.restricted =>
            {
                self.answer(asker, Err(Error::Restricted))
            }
            Input::Request(request, _, asker) => self.submit(now, request, asker),
            Input::Tentative(_, asker) if self.stop_by.is_some() => {
                drop(asker.send(Err(Error::Stopping.into())))
            }
            Input::Tentative(txn, asker) => {
                self.requests += 1;
                self.tentative_askers.insert(RequestId(self.requests), asker);
                self.core.submit_tentative(RequestId(self.requests), txn);
            }

            Input::Read(done) => self.core.handle_read(*done),
            Input::Inspect(look) => look(self),
            Input::Disk(event) => match event? {
                DiskEvent::Logged(receipt) => self.core.handle_logged(receipt),
                DiskEvent::StoreWritten => self.core.handle_store_written()?,
                DiskEvent::StoreWriteWanted => self.core.dht_mut().request_store_write(),
                DiskEvent::TentativeWritten => self.core.handle_tentative_written(),
            },
            Input::Stop => {
                self.stop_by = Some(now + STOP_TIMEOUT);
                self.core.retire();
            }
        }
        Ok(())
    }

    fn submit(&mut self, now: Time, request: Request, asker: Asker) {
        if self.stop_by.is_some() {
            return self.answer(asker, Err(Error::Stopping));
        }
        self.requests += 1;
        self.askers.insert(RequestId(self.requests), asker);
        self.core.submit(now, RequestId(self.requests), request);
    }

    fn answer(&mut self, asker: Asker, outcome: Result<Reply, Error>) {
        // Whoever asked may have gone.
        match asker {
            Asker::Client(answer) => {
                let claim = outcome.as_ref().ok().and_then(|it| self.readers.backlog.claim(it));
                self.answers.push((answer, (outcome, claim)));
            }
            Asker::Joiner { key, answer } => {
                let Port::Cluster(port) = &self.port else {
                    unreachable!("only `default` has links")
                };
                drop(answer.send(port.answer_joiner(&self.core, &key, outcome)))
            }
        }
    }

    fn dispatch(&mut self, now: Time) {
        self.gauges.follow(&self.core, now);
        let mut replies = Vec::new();
        while let Some(output) = self.core.poll_output() {
            match (output, &mut self.port) {
                (Output::Send { neighbour, frame }, Port::Cluster(port)) => {
                    port.send(neighbour, &frame)
                }
                (Output::Close(neighbour), Port::Cluster(port)) => port.close(neighbour),
                // The caller tries again.
                (Output::Call(call), Port::Cluster(port)) => drop(port.calls.try_send(call)),
                // The switch has taken the packets that came by a link, and no others are sound.
                (
                    Output::Send { .. } | Output::Close(_) | Output::Call(_) | Output::Packet(..),
                    _,
                ) => {}
                (Output::Reply(id, outcome), _) => {
                    replies.extend(self.askers.remove(&id).zip(Some(outcome)))
                }
                (Output::Tentative(id, outcome), _) => {
                    drop(self.tentative_askers.remove(&id).map(|it| it.send(outcome)))
                }
                (Output::StoreTentative(write), _) => self.disks.store_tentative(write),
                (Output::Wake(id), _) => drop(self.wakers.get(&id).map(|waker| waker.send(id))),
                (Output::Log(job), _) => self.disks.log(job),
                (Output::Store(write), _) => self.disks.store(write),
                (Output::Read(job), _) => self.readers.run(job),
            }
        }
        match &mut self.port {
            Port::Cluster(port) => port.flush(now, &mut self.core, &self.switch),
            Port::Space(port) => port.flush(&mut self.core, &self.switch),
        }
        for (asker, outcome) in replies {
            self.answer(asker, outcome);
        }
        if !self.answers.is_empty() {
            // Sent from here, each would wake the network's thread, and get a packet of its own.
            let answers = std::mem::take(&mut self.answers);
            self.switch.spawn(async move {
                for (asker, outcome) in answers {
                    drop(asker.send(outcome));
                }
            });
        }
    }

    /// Notes whether there is a root. That comes before any answer that could show one.
    fn follow_root(&mut self) {
        let is_primary = self.core.dht().is_primary();
        if is_primary == self.rootless_since.borrow().is_none() {
            return;
        }
        self.rootless_since.send_replace((!is_primary).then(Instant::now));
        if self.stop_by.is_none() {
            let Status { root, epoch, weight_connected, weight_total, .. } = self.status();
            match root.filter(|_| is_primary) {
                Some(root) => tracing::info!(root, epoch, "in the primary component"),
                None => tracing::warn!(
                    weight_connected,
                    weight_total,
                    "no root; waiting for a majority to elect one"
                ),
            }
        }
    }
}

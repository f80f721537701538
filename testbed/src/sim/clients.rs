//! Clients that record what they see, and retry as the real one does.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_storage::catalog::{Action, Isolation, RequestKey};
use pulsetree_storage::dht::{Error, Request, RequestId};
use pulsetree_storage::txn::Txn;

use super::interactive::Interactive;
use super::{Answer, Workload, World};
use crate::history::{Kind, Operation, Verdict};

const ATTEMPTS_MAX: u8 = 3;

pub(super) struct Clients {
    clients: Vec<Client>,
    pub workload: Workload,
    pause_max: Duration,
    pub history: Vec<Operation>,
    pub repeats: u64,
}

#[derive(Default)]
struct Client {
    sequence: u64,
    free_at: Time,
    task: Option<Task>,
    interactive: Option<Interactive>,
}

struct Task {
    operation: Operation,
    request: Request,
    attempts: u8,
    waiting: Option<RequestId>,
    /// When it tries another peer without waiting longer, so that repeats overtake first attempts.
    impatient_at: Option<Time>,
}

impl Clients {
    pub fn new(count: usize, workload: Workload, pause_max: Duration) -> Self {
        Self {
            clients: (0..count).map(|_| Client::default()).collect(),
            workload,
            pause_max,
            history: Vec::new(),
            repeats: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.clients.iter().all(|client| client.task.is_none() && client.interactive.is_none())
    }

    /// Takes answers and sends requests. Returns when it next has anything to do, answers aside.
    pub fn attend(&mut self, world: &mut World, may_begin: bool) -> Time {
        let mut next = world.now() + Duration::from_millis(50);
        for index in 0..self.clients.len() {
            if self.clients[index].task.is_none()
                && self.clients[index].interactive.is_none()
                && may_begin
                && self.clients[index].free_at <= world.now()
            {
                self.begin(world, index);
            }
            self.advance(world, index);
            let Client { free_at, task, .. } = &self.clients[index];
            let wake_at = task
                .as_ref()
                .filter(|task| task.attempts > 0)
                .map_or(Some(*free_at), |task| task.impatient_at);
            next = wake_at.filter(|at| *at > world.now()).map_or(next, |at| at.min(next));
        }
        next
    }

    fn begin(&mut self, world: &mut World, index: usize) {
        let client = &mut self.clients[index];
        if self.workload.isolates && (self.history.is_empty() || world.rng.u8(0..30) == 0) {
            let prefix = world.rng.choice(["", "", "", "k1", "k{g}"]).expect("not empty");
            let isolation = match world.rng.u8(0..8) {
                0 => Some(Isolation::Strict),
                1..4 if !prefix.is_empty() => None,
                _ => Some(Isolation::Interval),
            };
            let action = Action::Isolate(prefix.into(), isolation);
            client.task = Some(Task::new(world, Request::Administer(action), Kind::LocalRead));
            return;
        }
        let running = world.running();
        if let Some(&peer) = world.rng.choice(&running)
            && world.rng.u8(0..10) < self.workload.interactive
        {
            let (interactive, request) = Interactive::begin(world, &mut self.workload, peer);
            (client.interactive, client.task) =
                (Some(interactive), Some(Task::new(world, request, Kind::Read)));
            return;
        }
        let (txn, kind) = self.workload.generate();
        client.sequence += 1;
        let request = match kind {
            Kind::LocalRead => Request::ReadLocal(txn.clone()),
            _ => {
                let is_keyed = matches!(kind, Kind::Write(_)) && world.rng.bool();
                let key =
                    is_keyed.then(|| RequestKey::new(&index.to_le_bytes(), client.sequence, &txn));
                Request::Transact { txn: txn.clone(), key }
            }
        };
        client.task = Some(Task::new(world, request, kind));
    }

    fn advance(&mut self, world: &mut World, index: usize) {
        let client = &mut self.clients[index];
        let Some(task) = client.task.as_mut().filter(|_| client.free_at <= world.now()) else {
            return;
        };
        let is_keyed = matches!(task.request, Request::Transact { key: Some(_), .. });
        let mut is_over = false;
        if let Some(id) = task.waiting {
            let has_given_up = task.impatient_at.is_some_and(|at| at <= world.now());
            let Some(answer) = world.answer(id).or(has_given_up.then_some(None)) else { return };
            task.note(answer);
            let is_final = matches!(task.operation.verdict, Verdict::Done(_) | Verdict::Failed(_));
            is_over = is_final || !is_keyed || task.attempts == ATTEMPTS_MAX;
        }
        let mut running = world.running();
        running.retain(|&peer| client.interactive.as_ref().is_none_or(|it| it.peer == peer));
        if let Some(&peer) = world.rng.choice(&running).filter(|_| !is_over) {
            self.repeats += u64::from(task.attempts > 0);
            task.attempts += 1;
            task.waiting = Some(world.submit(peer, task.request.clone()));
            let is_impatient = world.rng.u8(0..if is_keyed { 4 } else { 12 }) == 0;
            task.impatient_at = is_impatient.then(|| {
                world.now() + world.between((Duration::from_micros(1), Duration::from_millis(300)))
            });
            return;
        }
        let mut operation = client.task.take().expect("just seen").operation;
        let mut next = None;
        if let Verdict::Done(reply) = &operation.verdict {
            self.workload.revision = self.workload.revision.max(reply.revision);
            next = client.interactive.as_mut().and_then(|it| it.next(world, reply));
        }
        operation.ended = world.now();
        self.history.push(operation);
        client.task = next.map(|(request, kind)| Task::new(world, request, kind));
        if let Some(interactive) = client.interactive.take_if(|_| client.task.is_none()) {
            interactive.end(world);
        }
        let pause_max = self.pause_max / if client.task.is_some() { 4 } else { 1 };
        client.free_at = world.now() + world.between((Duration::from_micros(1), pause_max));
    }
}

impl Task {
    fn new(world: &World, request: Request, kind: Kind) -> Self {
        let txn = match &request {
            Request::Transact { txn, .. }
            | Request::ReadLocal(txn)
            | Request::ReadBy(txn, _)
            | Request::Preview(txn, _) => txn.clone(),
            Request::Administer(_) => Arc::new(Txn::of(Vec::new()).expect("it is valid")),
        };
        let operation = Operation {
            txn,
            kind,
            began: world.now(),
            ended: world.now(),
            verdict: Verdict::NotDone,
        };
        Self { operation, request, attempts: 0, waiting: None, impatient_at: None }
    }

    fn note(&mut self, answer: Answer) {
        let verdict = &mut self.operation.verdict;
        match answer {
            Some(Ok(reply)) => *verdict = Verdict::Done(reply),
            Some(Err(Error::Failed(failure))) => *verdict = Verdict::Failed(failure),
            Some(Err(error @ (Error::KeyReused | Error::Superseded))) => {
                panic!("{error}: {:?}", self.request)
            }
            Some(Err(error)) if !error.is_unknown() => {}
            Some(Err(_)) | None => *verdict = Verdict::Unknown,
        }
    }
}

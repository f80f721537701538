//! Getting one request through to the cluster, by whichever peer works.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::{Instant, sleep, timeout};

use super::connect::{Connector, Endpoint, cause};
use super::json::ErrorBody;
use super::protocol::{self, BODY_BYTES_MAX, CLUSTER_ROUTES, DEADLINE_MAX, KEY_BYTES_MAX};
use super::{Error, ErrorCode, ErrorKind};

/// A peer answers within five seconds, unless the request waits for long work; the rest is for the
/// network.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a peer is asked whether it is alive, while a request waits longer than that.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const URGENT_TIMEOUT: Duration = Duration::from_millis(1500);
/// This is shorter than the time after which a peer closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// How often each peer is tried, while trying again may help.
const ROUNDS_MAX: u32 = 3;
const ROUND_PAUSE: Duration = Duration::from_millis(100);
const RESPONSE_BYTES_MAX: usize = 512 << 20;

#[derive(Debug)]
pub(super) struct Transport {
    http: Client<Connector, Full<Bytes>>,
    peers: Vec<Endpoint>,
    authorization: Option<HeaderValue>,
    /// What the paths of its space start with, unless that is `default`.
    space_path: Option<String>,
    /// The peer that last worked.
    preferred: AtomicUsize,
    has_answered: AtomicBool,
    /// The clients of all spaces share these, so that making one for each request uses up no keys.
    idle_sequences: Arc<Mutex<Vec<KeySequence>>>,
}

/// An idempotency key that serves one write after another.
#[derive(Debug)]
struct KeySequence {
    key: String,
    sequence: u64,
}

pub(super) struct Call {
    pub method: Method,
    pub path: String,
    pub effect: Effect,
    pub body: Bytes,
    /// The cluster token, for administration.
    pub token: Option<String>,
    /// Whether to give each peer little time at first, since a late answer would be of no use.
    pub is_urgent: bool,
    /// The one peer to try, once.
    pub only: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    /// A change that may be made twice.
    Repeatable,
    /// A change that needs an idempotency key.
    Keyed,
    /// A change that must not be tried again once it may have been made.
    Once,
    /// No change, and an answer that goes on.
    Stream,
}

enum Answer {
    Whole(Bytes),
    Stream(Incoming),
}

impl Call {
    pub fn new(method: Method, path: String, effect: Effect) -> Self {
        Self { method, path, effect, body: Bytes::new(), token: None, is_urgent: false, only: None }
    }
}

/// How an attempt failed.
enum Failure {
    /// Every peer would say the same.
    Final(Error),
    /// Another peer may do better.
    Here(Error),
    /// Even this peer may do better in a moment.
    Passing(Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Timeout {
    Urgent,
    Usual,
    /// The request may be waiting for long work, so it waits for as long as the peer is alive.
    WhileAlive,
}

impl Transport {
    pub fn new(
        peers: Vec<Endpoint>,
        connector: Connector,
        authorization: Option<HeaderValue>,
    ) -> Self {
        let mut builder = Client::builder(TokioExecutor::new());
        let http =
            builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(connector);
        Self {
            http,
            peers,
            authorization,
            space_path: None,
            preferred: AtomicUsize::new(0),
            has_answered: AtomicBool::new(false),
            idle_sequences: Arc::default(),
        }
    }

    pub fn in_space(&self, name: &str) -> Self {
        Self {
            http: self.http.clone(),
            peers: self.peers.clone(),
            authorization: self.authorization.clone(),
            space_path: (name != "default").then(|| super::path("/v1/spaces/", name)),
            preferred: self.preferred.load(Ordering::Relaxed).into(),
            has_answered: self.has_answered.load(Ordering::Relaxed).into(),
            idle_sequences: self.idle_sequences.clone(),
        }
    }

    fn url(&self, peer: &Endpoint, path: &str) -> String {
        let is_about_cluster = || CLUSTER_ROUTES.iter().any(|route| path.starts_with(route));
        match self.space_path.as_ref().zip(path.strip_prefix("/v1")).filter(|_| !is_about_cluster())
        {
            Some((space, rest)) => peer.url(&format!("{space}{rest}")),
            None => peer.url(path),
        }
    }

    /// Returns the body of a successful answer.
    pub async fn call(&self, call: Call) -> Result<Bytes, Error> {
        self.call_somewhere(call).await.map(|(_, body)| body)
    }

    /// Returns the body of a successful answer, with the peer that gave it.
    pub async fn call_somewhere(&self, call: Call) -> Result<(usize, Bytes), Error> {
        match self.send(call).await? {
            (peer, Answer::Whole(body)) => Ok((peer, body)),
            (_, Answer::Stream(_)) => Err(super::unexpected()),
        }
    }

    /// Returns the body of a successful answer to a GET, as it arrives.
    pub async fn open(&self, path: String) -> Result<Incoming, Error> {
        match self.send(Call::new(Method::GET, path, Effect::Stream)).await?.1 {
            Answer::Stream(body) => Ok(body),
            Answer::Whole(_) => Err(super::unexpected()),
        }
    }

    async fn send(&self, call: Call) -> Result<(usize, Answer), Error> {
        if call.body.len() > BODY_BYTES_MAX {
            return Err(Error::new(ErrorKind::Invalid, ErrorCode::TooLarge, protocol::TOO_LARGE));
        }
        if call.path.len() > 4 * KEY_BYTES_MAX {
            let length = percent_encoding::percent_decode_str(
                call.path.rsplit('/').next().unwrap_or_default(),
            )
            .count();
            let message =
                format!("a key of {length} bytes is too long; the limit is {KEY_BYTES_MAX}");
            return Err(Error::new(ErrorKind::Invalid, ErrorCode::TooLarge, message));
        }
        let key = (call.effect == Effect::Keyed).then(|| self.take_sequence());
        let outcome = self.call_any(&call, key.as_ref()).await;
        self.sequences().extend(key);
        outcome
    }

    fn sequences(&self) -> std::sync::MutexGuard<'_, Vec<KeySequence>> {
        self.idle_sequences.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn take_sequence(&self) -> KeySequence {
        let fresh = || {
            let mut bytes = [0; 16];
            getrandom::fill(&mut bytes).expect("the operating system has a random source");
            KeySequence { key: format!("{:032x}", u128::from_le_bytes(bytes)), sequence: 0 }
        };
        let idle = self.sequences().pop().unwrap_or_else(fresh);
        KeySequence { sequence: idle.sequence + 1, ..idle }
    }

    async fn call_any(
        &self,
        call: &Call,
        key: Option<&KeySequence>,
    ) -> Result<(usize, Answer), Error> {
        let first = call.only.unwrap_or(self.preferred.load(Ordering::Relaxed));
        let (count, rounds) =
            if call.only.is_some() { (1, 1) } else { (self.peers.len(), ROUNDS_MAX) };
        let mut worst: Option<Error> = None;
        for round in 1..=rounds {
            // A connection may be dead while its peer is alive, so the first is not waited for long.
            let timeout_kind = match round {
                1 if call.is_urgent => Timeout::Urgent,
                1 if rounds > 1 => Timeout::Usual,
                _ => Timeout::WhileAlive,
            };
            let mut may_pass = false;
            for index in (0..count).map(|offset| (first + offset) % self.peers.len()) {
                let error = match self.attempt(&self.peers[index], call, key, timeout_kind).await {
                    Ok(body) => {
                        self.preferred.store(index, Ordering::Relaxed);
                        return Ok((index, body));
                    }
                    // Without a key, a refusal may be the very effect of an attempt whose answer was lost.
                    // And a reservation, or a lost permission, says nothing of earlier attempts.
                    Err(Failure::Final(error)) => {
                        let is_unsure = |earlier: &Error| {
                            (key.is_none()
                                || matches!(
                                    error.error_code(),
                                    ErrorCode::Reserved
                                        | ErrorCode::PermissionDenied
                                        | ErrorCode::NoSuchSpace
                                ))
                                && earlier.kind() == ErrorKind::Unknown
                        };
                        return Err(worst.filter(is_unsure).unwrap_or(error));
                    }
                    Err(Failure::Here(error)) => error,
                    Err(Failure::Passing(error)) => {
                        may_pass = true;
                        error
                    }
                };
                if call.effect == Effect::Once && error.kind() == ErrorKind::Unknown {
                    return Err(error);
                }
                // Once an attempt may have been applied, no later refusal makes it "not done".
                let weight = |error: &Error| {
                    (
                        error.kind() == ErrorKind::Unknown,
                        error.error_code() != ErrorCode::Unreachable,
                    )
                };
                worst = worst.into_iter().chain([error]).max_by_key(weight);
            }
            if !may_pass || round == rounds {
                break;
            }
            sleep(ROUND_PAUSE.mul_f32(round as f32 * (1.0 + fastrand::f32()))).await;
        }
        Err(worst.expect("there is at least one peer"))
    }

    /// Returns when an attempt has waited long enough.
    async fn run_out(&self, peer: &Endpoint, timeout_kind: Timeout) {
        let began = Instant::now();
        sleep(if timeout_kind == Timeout::Urgent { URGENT_TIMEOUT } else { ATTEMPT_TIMEOUT }).await;
        while timeout_kind == Timeout::WhileAlive
            && began.elapsed() < DEADLINE_MAX + ATTEMPT_TIMEOUT
        {
            let probe = Request::get(peer.url("/version"))
                .body(Full::default())
                .expect("the address was checked");
            if !matches!(timeout(PROBE_INTERVAL, self.http.request(probe)).await, Ok(Ok(_))) {
                return;
            }
            sleep(PROBE_INTERVAL).await;
        }
    }

    async fn attempt(
        &self,
        peer: &Endpoint,
        call: &Call,
        key: Option<&KeySequence>,
        timeout_kind: Timeout,
    ) -> Result<Answer, Failure> {
        let mut request = Request::builder().method(&call.method).uri(self.url(peer, &call.path));
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        if let Some(KeySequence { key, sequence }) = key {
            request = request
                .header(protocol::IDEMPOTENCY_KEY, key)
                .header(protocol::IDEMPOTENCY_SEQUENCE, *sequence);
        }
        if let Some(token) = &call.token {
            request = request
                .header(protocol::CLUSTER_TOKEN, secret_header(BASE64_STANDARD.encode(token)));
        }
        let request =
            request.body(Full::new(call.body.clone())).expect("the parts were checked or encoded");
        let unsure = if matches!(call.effect, Effect::None | Effect::Stream) {
            ErrorKind::NotDone
        } else {
            ErrorKind::Unknown
        };
        let lost = |cause: &dyn std::fmt::Display| {
            let outcome =
                if unsure == ErrorKind::Unknown { ", so the outcome is unknown" } else { "" };
            let hint = if self.has_answered.load(Ordering::Relaxed) {
                ""
            } else {
                "; check that this is its --api port, and not its --listen port"
            };
            Failure::Passing(Error::new(
                unsure,
                ErrorCode::NoAnswer,
                format!("no answer from {peer} ({cause}){outcome}{hint}"),
            ))
        };
        let exchange = async {
            let response = self.http.request(request).await.map_err(|error| {
                unsent(peer, &error).unwrap_or_else(|| lost(&root_cause(&error)))
            })?;
            let status = response.status();
            self.has_answered.store(true, Ordering::Relaxed);
            if status.is_success() && call.effect == Effect::Stream {
                return Ok((status, Answer::Stream(response.into_body())));
            }
            let body = Limited::new(response.into_body(), RESPONSE_BYTES_MAX).collect().await;
            Ok((status, Answer::Whole(body.map_err(|error| lost(&error))?.to_bytes())))
        };
        let (status, answer) = tokio::select! {
            answered = exchange => answered?,
            () = self.run_out(peer, timeout_kind) => return Err(lost(&"timed out")),
        };
        let body = match answer {
            Answer::Whole(body) if !status.is_success() => body,
            answer => return Ok(answer),
        };
        let Ok(ErrorBody { error }) = serde_json::from_slice(&body) else {
            let message = format!(
                "{peer} answered {status}, and is not a pulsetree peer; check the API address"
            );
            return Err(Failure::Here(Error::new(unsure, ErrorCode::BadResponse, message)));
        };
        let (code, with) = (ErrorCode::from_name(&error.code), |kind| {
            Error::named(kind, &error.code, &error.message)
        });
        Err(match status {
            StatusCode::SERVICE_UNAVAILABLE
                if matches!(code, ErrorCode::Overloaded | ErrorCode::Aborted) =>
            {
                Failure::Passing(with(ErrorKind::NotDone))
            }
            StatusCode::SERVICE_UNAVAILABLE if code == ErrorCode::Reserved => {
                Failure::Final(with(ErrorKind::NotDone))
            }
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::REQUEST_TIMEOUT => {
                Failure::Here(with(ErrorKind::NotDone))
            }
            _ if code == ErrorCode::NoSuchTentative => Failure::Here(with(ErrorKind::NotDone)),
            // Peers differ in these while their settings are being changed.
            _ if matches!(code, ErrorCode::Unauthenticated | ErrorCode::TlsRequired) => {
                Failure::Here(with(ErrorKind::NotDone))
            }
            StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => {
                Failure::Final(with(ErrorKind::Invalid))
            }
            _ if status.is_client_error() => Failure::Final(with(ErrorKind::NotDone)),
            _ => Failure::Passing(with(unsure)),
        })
    }
}

/// A header that `Debug` does not show.
pub(super) fn secret_header(text: String) -> HeaderValue {
    let mut value = HeaderValue::try_from(text).expect("it is printable ASCII");
    value.set_sensitive(true);
    value
}

/// The failure, if `error` shows that the request never reached the API.
fn unsent(peer: &Endpoint, error: &hyper_util::client::legacy::Error) -> Option<Failure> {
    if let Some(refusal) = peer.refusal(error, error.is_connect()) {
        return Some(Failure::Here(refusal));
    }
    // A peer that is crowded with handshakes hangs up on the oldest.
    let has_hung_up = if error.is_connect() {
        // The connector wraps what went wrong during the handshake, and nothing else, in this way.
        cause::<io::Error>(error)
            .and_then(io::Error::get_ref)
            .is_some_and(|inner| inner.is::<io::Error>())
    } else {
        cause::<hyper::Error>(error).is_some_and(|error| error.is_canceled() || error.is_closed())
    };
    if has_hung_up {
        return Some(Failure::Passing(unreachable(peer, error)));
    }
    error.is_connect().then(|| Failure::Here(unreachable(peer, error)))
}

fn unreachable(peer: &Endpoint, error: &dyn std::error::Error) -> Error {
    let hint = if peer.is_local() { "" } else { " By default a peer serves only its own machine" };
    let message = format!(
        "cannot reach a peer at {peer} ({}); is it running, and is that its API address?{hint}",
        root_cause(error)
    );
    Error::new(ErrorKind::NotDone, ErrorCode::Unreachable, message)
}

pub(super) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

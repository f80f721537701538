//! Turning passwords into tokens, at a pace that makes guessing slow and leaves the peer its time and memory.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pulsetree_storage::catalog::Password;
use pulsetree_storage::dht::Error;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::caller::Caller;
use super::pending::network_of;
use super::secrets::{stretch, token_digest, unmatched_password};
use crate::node::{Handle, Principal};

pub(in crate::api) const PASSWORD_BYTES_MAX: usize = 1024;
/// After this many failures in a row, a source may try a name only once in each `INTERVAL`.
const FAILURES_MAX: u32 = 3;
/// After this many, it may try only once in each `INTERVAL`, whatever the name.
const SOURCE_FAILURES_MAX: u32 = 20;
const INTERVAL: Duration = Duration::from_secs(1);
const WAIT_MAX: Duration = Duration::from_secs(4);
/// Sources and names share these by their hashes, so that guessing cannot take memory.
const RECORDS: usize = 4096;

/// Each hash takes a core and 19 MiB.
static HASHING: Semaphore = Semaphore::const_new(2);

pub(super) struct Logins {
    hasher: RandomState,
    records: Mutex<Vec<Record>>,
}

#[derive(Clone, Copy, Default)]
struct Record {
    failures: u32,
    next_turn: Option<Instant>,
}

impl Logins {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), records: Mutex::new(vec![Record::default(); RECORDS]) }
    }

    fn index(&self, source: IpAddr, name: Option<&str>) -> usize {
        self.hasher.hash_one((network_of(source), name)) as usize % RECORDS
    }

    fn records(&self) -> MutexGuard<'_, Vec<Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns when the next attempt may be made, or `None` if at once.
    fn book(
        &self,
        index: usize,
        failures_max: u32,
        now: Instant,
    ) -> Result<Option<Instant>, Error> {
        let record = &mut self.records()[index];
        if record.failures < failures_max {
            return Ok(None);
        }
        let turn = record.next_turn.map_or(now + INTERVAL, |next| next.max(now));
        if turn > now + WAIT_MAX {
            return Err(Error::Overloaded);
        }
        record.next_turn = Some(turn + INTERVAL);
        Ok(Some(turn))
    }

    fn note(&self, index: usize, is_right: bool) {
        let record = &mut self.records()[index];
        *record = if is_right {
            Record::default()
        } else {
            Record { failures: record.failures.saturating_add(1), ..*record }
        };
    }
}

type Permit = tokio::sync::SemaphorePermit<'static>;

async fn permit() -> Result<Permit, Error> {
    timeout(WAIT_MAX, HASHING.acquire()).await.ok().and_then(Result::ok).ok_or(Error::Overloaded)
}

/// Hashes a new password for storing.
pub(in crate::api) async fn seal(password: String) -> Result<Password, Error> {
    let (permit, settings) = (permit().await?, unmatched_password());
    let work = move || {
        let (token, _permit) =
            (stretch(&password, &settings).expect("the settings are valid"), permit);
        Password { digest: token_digest(token.as_bytes()), ..settings }
    };
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopping)
}

/// Returns a token for the user, or `None` if the name or the password is wrong. The API token, or the
/// user's own token, is taken as a password too.
pub(in crate::api) async fn log_in(
    caller: &Caller,
    handle: &Handle,
    name: String,
    password: String,
) -> Result<Option<String>, Error> {
    handle.refresh_rules().await;
    let rules = handle.rules();
    let is_token = match caller.recognise(password.as_bytes()) {
        Some(Principal::Secret(digest)) => name.is_empty() || rules.owner(&digest) == Some(&name),
        principal => principal.is_some(),
    };
    if is_token {
        caller.admit();
        return Ok(Some(password));
    }
    let (access, mut permit) = (caller.access.clone(), permit().await?);
    // Booking with a permit in hand keeps a burst of guesses from all getting in before the first has failed.
    let (indexes, now) =
        ([Some(&*name), None].map(|name| access.logins.index(caller.source, name)), Instant::now());
    let turn = access.logins.book(indexes[0], FAILURES_MAX, now)?;
    if let Some(turn) = turn.max(access.logins.book(indexes[1], SOURCE_FAILURES_MAX, now)?) {
        drop(permit);
        sleep_until(turn).await;
        permit = self::permit().await?;
    }
    // An unknown name takes as long as a known one.
    let stored = rules.security.accounts.users.get(&name).and_then(|user| user.password.clone());
    let stored = stored.unwrap_or_else(unmatched_password);
    // The outcome is noted there, so that hanging up early does not hide a failure.
    let work = move || {
        let token =
            stretch(&password, &stored).filter(|it| token_digest(it.as_bytes()) == stored.digest);
        for index in indexes {
            access.logins.note(index, token.is_some());
        }
        drop(permit);
        token
    };
    let token = tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopping)?;
    match token {
        Some(_) => caller.admit(),
        None => {
            // A name that no user has may be a password in the wrong field.
            let user = || {
                if rules.security.accounts.users.contains_key(&name) {
                    name
                } else {
                    "(an unknown name)".to_owned()
                }
            };
            handle.peer.strangers.note_refusal(
                user,
                Some(caller.source),
                &"the name or the password is wrong",
            );
        }
    }
    Ok(token)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_few_failures_attempts_are_spaced_out_until_one_succeeds() {
        let (logins, now) = (Logins::new(), Instant::now());
        for _ in 0..FAILURES_MAX {
            assert_eq!(logins.book(7, FAILURES_MAX, now), Ok(None));
            logins.note(7, false);
        }
        for turn in 1..=4 {
            assert_eq!(logins.book(7, FAILURES_MAX, now), Ok(Some(now + turn * INTERVAL)));
        }
        assert_eq!(
            (logins.book(7, FAILURES_MAX, now), logins.book(8, FAILURES_MAX, now)),
            (Err(Error::Overloaded), Ok(None))
        );
        logins.note(7, true);
        assert_eq!(logins.book(7, FAILURES_MAX, now), Ok(None));
    }
}

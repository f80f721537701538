//! `pulsetree lock`.
//!
//! The queue is the keys `NAME/LEASE`, oldest first, as in etcd's locks. So the two kinds exclude each other.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use clap::Args;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::signal::unix::SignalKind;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::lease::ttl;
use super::{Exit, Failure, Target, signalled};
use crate::text::printable;
use crate::{Client, ErrorCode, ErrorKind, Item, LeaseId, Range, Watch};

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const STOP_SIGNALS: [SignalKind; 3] =
    [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];

#[derive(Args)]
#[command(
    after_help = "The program finds its key in PULSETREE_LOCK_KEY, and in PULSETREE_LOCK_REVISION a number that rises with each holder.
The exit code is the program's. It is 1 if --wait ran out, and 4 if the lock was lost and the program had to be stopped."
)]
pub(super) struct Lock {
    /// The lock takes the keys that start with NAME/
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// How long the lock outlives this command if that dies or is cut off
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = ttl)]
    ttl: Duration,
    /// Give up after waiting this long for the lock; with 0, do not wait [default: wait for ever]
    #[arg(long, value_name = "TIME", value_parser = patience)]
    wait: Option<Duration>,
    #[command(flatten)]
    target: Target,
    /// The program to run, with its arguments
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn patience(text: &str) -> Result<Duration, &'static str> {
    if matches!(text, "0" | "0s") { Ok(Duration::ZERO) } else { ttl(text) }
}

/// A lease, with the last time from which it is known to last for `ttl`.
struct Hold<'a> {
    client: &'a Client,
    lease: LeaseId,
    ttl: Duration,
    renewed_at: Instant,
}

impl Lock {
    pub async fn run(self) -> Result<Exit, Failure> {
        let (client, renewed_at) = (self.target.client()?, Instant::now());
        let lease = client.grant(self.ttl).await?.id;
        let outcome =
            self.hold(&mut Hold { client: &client, lease, ttl: self.ttl, renewed_at }).await;
        // If this fails, the lease runs out.
        let _ = tokio::time::timeout(self.ttl / 3, client.revoke(lease)).await;
        outcome
    }

    async fn hold(&self, hold: &mut Hold<'_>) -> Result<Exit, Failure> {
        let (client, lease, stop) = (hold.client, hold.lease, signalled(STOP_SIGNALS)?);
        let own = tokio::select! {
            turn = self.await_turn(client, lease) => turn?,
            () = hold.keep() => return Err(Failure::not_done("cannot keep a place in the lock's queue, as the lease could not be renewed")),
            () = stop => return Err(Failure::not_done("interrupted while waiting for the lock")),
        };
        // This process may have been paused since it last renewed.
        if hold.renewed_at.elapsed() > hold.ttl / 2 && !hold.renew().await {
            return Err(Failure::not_done("the lock was lost before the program could start"));
        }
        let key: OsString = std::os::unix::ffi::OsStringExt::from_vec(own.key.clone());
        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .env("PULSETREE_LOCK_KEY", key)
            .env("PULSETREE_LOCK_REVISION", own.create_revision.to_string());
        let child = command.kill_on_drop(true).spawn();
        supervise(
            child.map_err(|error| {
                Failure::usage(format!("cannot run {:?}: {error}", self.command[0]))
            })?,
            hold,
            &own,
        )
        .await
    }

    /// Joins the queue, and returns its own key once that is the oldest.
    async fn await_turn(&self, client: &Client, lease: LeaseId) -> Result<Item, Failure> {
        let queue = [self.name.as_bytes(), b"/"].concat();
        let key = [&queue, format!("{:x}", lease.0).as_bytes()].concat();
        let (deadline, mut has_said) =
            (self.wait.and_then(|it| Instant::now().checked_add(it)), false);
        client.put_leased(&key, "", lease).await?;
        loop {
            let (revision, items) = match list(client, &queue).await {
                // The lease decides how long to bear with a cluster that cannot answer.
                Err(error)
                    if error.kind() != ErrorKind::Invalid
                        && error.error_code() != ErrorCode::PermissionDenied =>
                {
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
                listed => listed?,
            };
            let own = items.iter().find(|it| it.key == key).ok_or_else(|| {
                Failure::not_done("this command's key was deleted from the lock's queue")
            })?;
            let ahead = items
                .iter()
                .filter(|it| it.create_revision < own.create_revision)
                .max_by_key(|it| it.create_revision);
            if let Some(data) = ahead.filter(|it| it.lease.is_none()) {
                return Err(Failure::usage(format!(
                    "the key \"{}\" has no lease, and would hold this lock for ever; choose a name under which nothing is stored",
                    printable(&data.key)
                )));
            }
            let Some(ahead) = ahead else { return Ok(own.clone()) };
            if self.wait != Some(Duration::ZERO) && !std::mem::replace(&mut has_said, true) {
                tracing::info!("waiting for the lock, behind {}", printable(&ahead.key));
            }
            let change = async {
                let watch = Watch::key(&ahead.key).from_revision(revision + 1);
                if async { client.watch(&watch).await?.next().await }.await.is_err() {
                    sleep(RETRY_PAUSE).await;
                }
            };
            match deadline {
                Some(deadline) => timeout_at(deadline, change)
                    .await
                    .map_err(|_| Failure::new(Exit::No, "the lock is taken"))?,
                None => change.await,
            }
        }
    }
}

async fn list(client: &Client, prefix: &[u8]) -> Result<(u64, Vec<Item>), crate::Error> {
    let (mut range, mut items) = (Range::prefix(prefix), Vec::new());
    loop {
        let page = client.range(&range).await?;
        let next = range.next(&page);
        items.extend(page.items);
        let Some(next) = next else { return Ok((page.revision, items)) };
        range = next;
    }
}

fn has_terminal() -> bool {
    std::fs::File::open("/dev/tty").is_ok()
}

/// Returns once the key is known to be gone, or to have been made anew.
async fn await_deletion(client: &Client, own: &Item) {
    loop {
        let change = async {
            let mut watcher = client.watch(&Watch::key(&own.key)).await?;
            if client
                .get(&own.key)
                .await?
                .is_none_or(|it| it.create_revision != own.create_revision)
            {
                return Ok(true);
            }
            watcher.next().await.map(|_| false)
        };
        match change.await {
            Ok(true) => return,
            Ok(false) => {}
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    }
}

/// Waits for the program. If the lock may be about to pass to another, it stops the program first.
async fn supervise(mut child: Child, hold: &mut Hold<'_>, own: &Item) -> Result<Exit, Failure> {
    let mut deleted = std::pin::pin!(await_deletion(hold.client, own));
    let terminate = |child: &Child| {
        child
            .id()
            .and_then(|id| Pid::from_raw(id.cast_signed()))
            .map(|pid| kill_process(pid, Signal::TERM))
    };
    loop {
        // A terminal sends its signals to the program too.
        let stop = signalled([SignalKind::terminate()])?;
        let others = signalled([SignalKind::interrupt(), SignalKind::hangup()])?;
        tokio::select! {
            status = child.wait() => {
                let status = status.map_err(|error| Failure::new(Exit::Unknown, error))?;
                let code = status.code().or(status.signal().map(|signal| 128 + signal));
                return Ok(Exit::Passed(code.unwrap_or(1) as u8));
            }
            () = stop => drop(terminate(&child)),
            () = others => drop((!has_terminal()).then(|| terminate(&child))),
            () = hold.keep() => break,
            () = &mut deleted => break,
        }
    }
    terminate(&child);
    if timeout_at(hold.renewed_at + hold.ttl.mul_f32(0.9), child.wait()).await.is_err() {
        let _ = child.kill().await;
    }
    Err(Failure::new(Exit::Unknown, "the lock could not be kept, so the program was stopped"))
}

impl Hold<'_> {
    /// Returns when the lease is gone, or has only a quarter of its time left.
    async fn keep(&mut self) {
        loop {
            sleep_until(self.renewed_at + self.ttl / 4).await;
            if !self.renew().await {
                return;
            }
        }
    }

    async fn renew(&mut self) -> bool {
        let deadline = self.renewed_at + self.ttl.mul_f32(0.75);
        loop {
            let began = Instant::now();
            match timeout_at(deadline, self.client.renew(self.lease)).await {
                Ok(Ok(_)) => {
                    self.renewed_at = began;
                    return true;
                }
                Ok(Err(error))
                    if error.error_code() != ErrorCode::NoSuchLease
                        && Instant::now() + RETRY_PAUSE < deadline =>
                {
                    sleep(RETRY_PAUSE).await
                }
                _ => return false,
            }
        }
    }
}

//! The one check that every request of a client passes, whichever API it came by.
//!
//! A request is checked against this peer's accounts. If those turn out to have been restricted
//! before its place in the order, it has no effect, and is checked again.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use pulsetree_storage::catalog::{
    Access, Action, DEFAULT_SPACE, Denial, LeaseOp, Refusal, Right, Security,
};
use pulsetree_storage::dht::{Error, Request};
use pulsetree_storage::model::{Key, Keys, LeaseId};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Handle;
use crate::node::rules::{Principal, Rules, Subject};

/// For this long after it has lost its root, a peer expects the next one.
const ELECTION_TIME: Duration = Duration::from_millis(1500);
const REPLAY_TIMEOUT: Duration = Duration::from_secs(3);
const REPLAY_INTERVAL: Duration = Duration::from_millis(10);

impl Handle {
    /// Returns a handle whose requests are those of this caller.
    pub fn on_behalf_of(&self, principal: Principal, source: Option<IpAddr>) -> Self {
        Self { shared: self.shared.clone(), principal, source }
    }

    /// Returns a handle for the same caller, which has shown that it may do everything.
    pub fn as_master(&self, means: &'static str) -> Self {
        self.on_behalf_of(Principal::Master(means), self.source)
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.peer.rules.borrow().clone()
    }

    /// The rules, as they change.
    pub fn follow_rules(&self) -> watch::Receiver<Arc<Rules>> {
        self.peer.rules.clone()
    }

    /// Looks at the caller under the present rules.
    pub fn with_subject<T>(&self, look: impl FnOnce(Subject<'_>) -> T) -> Result<T, Denial> {
        self.rules().subject(&self.principal).map(|subject| {
            look(subject.within(self.space().map_or(DEFAULT_SPACE, |(_, name)| name)))
        })
    }

    /// What tells this caller's transactions and idempotency keys from those of other users.
    pub fn user_id(&self) -> Option<u64> {
        self.rules().user(&self.principal).map(|(_, user)| user.created.0)
    }

    /// Learns of every change to the accounts that has been acknowledged, unless this peer is cut off.
    pub async fn refresh_rules(&self) {
        let _ = self.try_refresh_rules().await;
    }

    /// Strangers can cause this, so all who wait together share one request.
    pub async fn try_refresh_rules(&self) -> Result<(), Error> {
        let asked_at = Instant::now();
        let mut last = self.peer.refreshed.lock().await;
        match &*last {
            Some((began, outcome)) if *began > asked_at => outcome.clone(),
            _ if self
                .default_space()
                .rootless_since
                .borrow()
                .is_some_and(|it| it.elapsed() > ELECTION_TIME) =>
            {
                Err(Error::NoPrimary)
            }
            _ => {
                let began = Instant::now();
                let outcome = self.default_space().submit(Request::nothing(), None).await.map(drop);
                last.insert((began, outcome)).1.clone()
            }
        }
    }

    /// A peer starts with the accounts of its last checkpoint, or of the start of the log. So before a
    /// request that does not ask the root, it replays what it has. A joiner must get as far as its own admission.
    pub async fn await_replay(&self) -> Result<(), Error> {
        let deadline = Instant::now() + REPLAY_TIMEOUT;
        while !self.gauges.has_replayed.load(Ordering::Acquire) {
            if Instant::now() > deadline {
                let is_member = self.inspect(|driver| driver.is_member()).await?;
                return if is_member { Ok(()) } else { Err(Error::NoPrimary) };
            }
            tokio::time::sleep(REPLAY_INTERVAL).await;
        }
        Ok(())
    }

    /// Runs `check`. Before it refuses, it makes sure that the caller has not just been allowed more.
    pub async fn permit(
        &self,
        check: impl Fn(Subject<'_>) -> Result<(), Denial>,
    ) -> Result<(), Error> {
        if self.with_subject(&check).flatten().is_ok() {
            return Ok(());
        }
        Box::pin(self.refresh_rules()).await;
        self.with_subject(&check).flatten().map_err(|denial| self.refuse(denial))
    }

    pub async fn require(&self, right: Right) -> Result<(), Error> {
        self.permit(|subject| subject.require(right)).await
    }

    /// Fails unless the caller may use the space with this name at all.
    pub async fn permit_space(&self, name: &str) -> Result<(), Error> {
        self.permit(|subject| subject.within(name).check_space()).await
    }

    /// The space that the caller's requests are for where they cannot name one, unless that is `default`.
    pub fn home_of(&self, principal: &Principal) -> Option<String> {
        self.peer.rules.borrow().home(principal).map(str::to_owned)
    }

    /// Also makes sure that the right has not just been revoked at another peer.
    pub async fn require_now(&self, right: Right) -> Result<(), Error> {
        let refreshed = self.try_refresh_rules().await;
        // A space that is cut off goes by the accounts that it knows.
        if self.with_subject(|subject| subject.user.is_some())? && self.space.is_none() {
            refreshed?;
        }
        self.require(right).await
    }

    /// The users and roles, and for an administrator also the cluster's CA, whose key could pass anyone off as a peer.
    pub async fn security_for_backup(&self) -> Result<Security, Error> {
        self.require_now(Right::Backup).await?;
        let (mut security, is_administrator) =
            (self.rules().security.clone(), self.with_subject(|it| it.has(Right::Administer))?);
        if !self.sees_cluster() {
            security = Security::default();
        }
        security.authority.take_if(|_| !is_administrator);
        self.note_deed("began a backup");
        Ok(security)
    }

    /// Whether this is `default`, for a caller that is not kept to some spaces.
    pub fn sees_cluster(&self) -> bool {
        self.space.is_none() && self.with_subject(|subject| subject.is_guest()) == Ok(false)
    }

    /// Logs the refusal.
    pub fn refuse(&self, denial: Denial) -> Error {
        self.note_refusal(&denial);
        denial.into()
    }

    pub fn note_refusal(&self, cause: &dyn std::fmt::Display) {
        let audit = if self.user_id().is_some() { &self.peer.audit } else { &self.peer.strangers };
        audit.note_refusal(|| self.rules().describe(&self.principal), self.source, cause);
    }

    pub(super) async fn check(&self, request: &Request) -> Result<(), Error> {
        if !matches!(request, Request::Transact { .. } | Request::Administer(_)) {
            self.await_replay().await?;
        }
        let is_limited = self.with_subject(|subject| subject.is_limited() || subject.is_guest());
        if is_limited == Ok(false) {
            return Ok(());
        }
        self.permit(|subject| check_keys(subject, request)).await?;
        let leases = match request {
            Request::Transact { txn, .. } => txn.leases(),
            // A renewal must not depend on reading keys, or a lost slot would end leases that have none there.
            Request::Administer(Action::Lease(id, LeaseOp::Renew)) => {
                let scope = self.lease_scope(*id).await?;
                let is_plausible = self
                    .with_subject(|subject| scope.is_none_or(|it| subject.may_write_some(&it)))?;
                Vec::from_iter((!is_plausible).then_some(*id))
            }
            Request::Administer(Action::Lease(id, LeaseOp::Revoke)) => {
                // It would delete keys that this peer has not heard of yet.
                self.submit(Request::nothing(), None).await?;
                vec![*id]
            }
            _ => Vec::new(),
        };
        for id in leases {
            Box::pin(self.check_lease(id, Access::Write)).await?;
        }
        Ok(())
    }

    /// As in etcd, a lease has no owner. The caller needs `access` to all the keys that it has.
    pub async fn check_lease(&self, id: LeaseId, access: Access) -> Result<(), Error> {
        let may = |keys: &Keys| self.with_subject(|subject| subject.may(access, keys));
        if self.lease_scope(id).await?.map_or(Ok(true), |scope| may(&scope))? {
            return Ok(());
        }
        let keys = match self.as_master("a check").lease_keys_unchecked(id).await {
            Err(Error::Refused(Refusal::NoLease(_))) => return Ok(()),
            keys => keys?,
        };
        self.permit_keys_of(id, &keys, access).await
    }

    pub(super) async fn permit_keys_of(
        &self,
        id: LeaseId,
        keys: &[Key],
        access: Access,
    ) -> Result<(), Error> {
        // The refusal must not name a key that the caller may not see.
        self.permit(|subject| {
            match keys.iter().all(|key| subject.may(access, &Keys::One(key.clone()))) {
                true => Ok(()),
                false => Err(subject
                    .forbidden(format_args!("use lease {id}, which has other keys than its own"))),
            }
        })
        .await
    }
}

fn check_keys(subject: Subject<'_>, request: &Request) -> Result<(), Denial> {
    subject.check_space()?;
    match request {
        Request::Transact { txn, .. }
        | Request::ReadLocal(txn)
        | Request::ReadBy(txn, _)
        | Request::Preview(txn, _) => subject.check_txn(txn),
        Request::Administer(Action::Lease(
            _,
            LeaseOp::Grant { .. } | LeaseOp::Renew | LeaseOp::Revoke,
        )) => subject.check_use(),
        Request::Administer(Action::Reserve(_, keys)) => {
            keys.iter().try_for_each(|keys| subject.check(Access::Write, keys))
        }
        // Whoever may replace every key, as Kubernetes may, can also give up their history.
        Request::Administer(Action::Compact(_))
            if subject.may(Access::Write, &Keys::prefix(b"")) =>
        {
            Ok(())
        }
        Request::Administer(_) => subject.require(Right::Administer),
    }
}

//! Becoming a member: what a newcomer asks, and what a member answers.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{MemberId, MemberSet, codec};
use pulsetree_overlay::mesh::{PeerRecord, PeerTable};
use pulsetree_overlay::net::{self, Bootstrap, Identity, Keyring, Token};
use pulsetree_pulse::Snapshot;
use pulsetree_storage::catalog::{Action, Catalog, Change, Profile, Refusal, SpaceRefusal};
use pulsetree_storage::dht::{Error, Reply};
use pulsetree_storage::model::Level;
use serde::{Deserialize, Serialize};

use super::core::Core;
use super::data::Membership;
use crate::advice::explain_refusal;
use crate::text;

const LABEL_BYTES_MAX: usize = 128;
/// How many different reasons for waiting are logged, each once.
const REPORTS_MAX: usize = 100;
const STAGGER: Duration = Duration::from_millis(500);
const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(2);
/// A peer that was killed a moment ago may still seem to be running, and one just started to be down.
const RUNNING_RETRIES: u32 = 6;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Request {
    pub name: String,
    /// The settings that were given. The rest are the defaults, or those of the member replaced.
    pub settings: Change,
    pub witness: bool,
    pub replace: bool,
    /// The highest that the joiner can work at. Above level 1, it is encoded after the rest.
    #[serde(skip)]
    pub level: Level,
}

impl Request {
    fn encode(&self, level: Level) -> Bytes {
        let mut bytes = codec::encode(self);
        if level > Level::FIRST {
            codec::encode_into(&level, &mut bytes);
        }
        bytes.into()
    }

    /// Whatever follows the level is for later releases.
    fn decode(bytes: &[u8]) -> Result<Self, codec::Malformed> {
        let (request, rest) = codec::decode_front(bytes)?;
        let level = if rest.is_empty() { Level::FIRST } else { codec::decode_front(rest)?.0 };
        Ok(Self { level, ..request })
    }

    pub fn profile(self, key: Bytes, replaced: Option<&Profile>) -> Profile {
        let base = replaced.cloned().unwrap_or_else(|| Profile::new(Bytes::new(), self.name));
        self.settings.apply_to(Profile { key, witness: self.witness || base.witness, ..base })
    }
}

#[derive(Serialize, Deserialize)]
enum Answer {
    /// The joiner replays the log from `base`, like any member that has been away.
    Welcome {
        member: MemberId,
        profile: Profile,
        keyring: Keyring,
        removed: MemberSet,
        base: Box<Snapshot>,
        peer_table: PeerTable,
    },
    Refused(Refusal),
    Invalid(String),
    Later(String),
}

/// With where the joiner's log starts, and what is known of the other members.
pub(super) type Joined = (Membership, Snapshot, PeerTable);

#[derive(Debug, thiserror::Error)]
#[error("cannot join through {address}: {cause}")]
pub(crate) struct JoinError {
    address: Bootstrap,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Admission(#[from] net::Refusal),
    #[error("{}", text::printable(.0))]
    Other(String),
}

impl JoinError {
    pub(super) fn is_wrong_token(&self) -> bool {
        matches!(self.cause, Cause::Admission(net::Refusal::WrongToken))
    }
}

/// Checks the name of a peer or a zone.
pub(crate) fn check_label(label: &str) -> Result<String, String> {
    if label.is_empty()
        || label.len() > LABEL_BYTES_MAX
        || label.trim() != label
        || label.contains(text::is_control)
    {
        return Err(format!(
            "a name needs 1 to {LABEL_BYTES_MAX} bytes, with no control characters or space around it"
        ));
    }
    Ok(label.to_owned())
}

/// Asks at the bootstrap addresses, each a little after the one before, until one gives a final answer.
pub(super) async fn join(
    identity: &Identity,
    token: &Token,
    bootstrap: &[Bootstrap],
    request: &Request,
) -> Result<Joined, JoinError> {
    let asks = (0..).zip(bootstrap).map(|(place, address)| {
        Box::pin(async move {
            tokio::time::sleep(STAGGER * place).await;
            ask(identity, token, address, request)
                .await
                .map_err(|cause| JoinError { address: address.clone(), cause })
        })
    });
    futures::future::select_all(asks).await.0
}

async fn ask(
    identity: &Identity,
    token: &Token,
    address: &Bootstrap,
    request: &Request,
) -> Result<Joined, Cause> {
    let (mut level, mut has_returned) = (request.level, false);
    let (mut pause, mut retries, reported) = (RETRY_MIN, 0, Mutex::new(BTreeSet::new()));
    let report = |cause: String| {
        let mut reported = reported.lock().expect("no panic holds the lock");
        // Peers that are set up alike list themselves.
        let is_expected = request.replace && cause == net::OWN_ADDRESS;
        if !is_expected && reported.len() < REPORTS_MAX && reported.insert(cause.clone()) {
            let cause = text::printable(cause);
            tracing::warn!("cannot join through {address} yet, and will keep trying: {cause}");
        }
    };
    tracing::info!("asking {address} to join its cluster");
    loop {
        let answered = net::join(identity, token, address, request.encode(level), report).await;
        if let Some((cluster, answer)) = answered? {
            match codec::decode(&answer).map_err(|error| Cause::Other(error.to_string()))? {
                Answer::Welcome { member, profile, keyring, removed, base, peer_table } => {
                    return Ok((
                        Membership { cluster, member, profile, keyring, removed },
                        *base,
                        peer_table,
                    ));
                }
                Answer::Refused(running @ (Refusal::Running(_) | Refusal::LastCopy(_)))
                    if retries < RUNNING_RETRIES =>
                {
                    retries += 1;
                    report(explain_refusal(&running));
                }
                Answer::Refused(refusal) => return Err(Cause::Other(explain_refusal(&refusal))),
                // A member of the first release refuses a request that has a level.
                Answer::Invalid(cause)
                    if level > Level::FIRST && cause.starts_with("malformed") =>
                {
                    level = Level::FIRST
                }
                // That member may have been upgraded since.
                Answer::Invalid(_) if level < request.level && !has_returned => {
                    (level, has_returned) = (request.level, true)
                }
                Answer::Invalid(cause) => return Err(Cause::Other(cause)),
                Answer::Later(cause) => report(cause),
            }
        }
        tokio::time::sleep(pause).await;
        pause = RETRY_MAX.min(pause * 2);
    }
}

/// The answer that makes a joiner ask again.
pub(super) fn later(cause: &str) -> Bytes {
    codec::encode(&Answer::Later(cause.to_owned())).into()
}

/// The answer to a joiner whose predecessor's spaces cannot let that go. They may be able to soon, unless it is the only peer of one.
pub(super) fn withheld(objection: SpaceRefusal) -> Bytes {
    match objection {
        SpaceRefusal::OnlyPeer { .. } => codec::encode(&Answer::Refused(objection.into())).into(),
        _ => later(&explain_refusal(&objection.into())),
    }
}

/// What a joiner is told of the other members.
pub(super) fn peer_table_for_joiner(core: &Core) -> PeerTable {
    let mut peer_table = core.mesh().peer_table().clone();
    for known in peer_table.values_mut() {
        known.round_trip = Duration::ZERO;
    }
    peer_table.insert(
        core.me(),
        PeerRecord { contact: core.mesh().contact().clone(), ..PeerRecord::default() },
    );
    peer_table
}

/// The action that admits the peer with `key`, or else the answer to give it.
pub(super) fn read_request(
    catalog: &Catalog,
    key: Bytes,
    generation: u32,
    request: &[u8],
) -> Result<Action, Bytes> {
    let invalid = |cause| Bytes::from(codec::encode(&Answer::Invalid(cause)));
    let request = Request::decode(request).map_err(|error| invalid(error.to_string()))?;
    for label in [&request.name].into_iter().chain(request.settings.zone.iter().flatten()) {
        check_label(label).map_err(invalid)?;
    }
    let Request { replace, level, .. } = request;
    let replaced = catalog
        .named(&request.name)
        .filter(|_| replace)
        .map(|old| &catalog.members()[&old].profile);
    Ok(Action::Join { profile: request.profile(key, replaced), replace, generation, level })
}

pub(super) fn write_answer(
    core: &Core,
    own: &Membership,
    key: &[u8],
    outcome: Result<Reply, Error>,
) -> Bytes {
    let answer = match (outcome, core.dht().catalog().with_key(key)) {
        (Ok(_), Some(member)) => {
            let peer_table = peer_table_for_joiner(core);
            let profile = core.dht().catalog().members()[&member].profile.clone();
            let Membership { keyring, removed, .. } = own.clone();
            let base = Box::new(core.order().base().clone());
            Answer::Welcome { member, profile, keyring, removed, base, peer_table }
        }
        (Ok(_), None) => Answer::Refused(Refusal::NoSuchMember),
        // A joiner of the first release does not know this refusal, but shows any text.
        (Err(Error::Refused(old @ Refusal::OldRelease(_))), _) => {
            Answer::Invalid(explain_refusal(&old))
        }
        (Err(Error::Refused(refusal)), _) => Answer::Refused(refusal),
        (Err(Error::NoPrimary), _) => {
            Answer::Later("that peer is not connected to a majority of its cluster".into())
        }
        (Err(_), _) => Answer::Later("that peer is busy".into()),
    };
    codec::encode(&answer).into()
}

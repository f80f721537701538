//! Finding out which cluster a starting peer belongs to: it resumes, joins one or founds one.

use std::time::Duration;

use bytes::Bytes;
use pulsetree_overlay::Origin;
use pulsetree_overlay::net::{Bootstrap, Identity, Listeners, Token, serve_lobby};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Catalog, Change, Profile, Replicas};

use super::data::{self, DataError, Directory, Files, Membership};
use super::founders::Candidate;
use super::join::{self, check_label};
use super::options::{Options, StartError};
use super::rival::Rival;

const RIVAL_TIMEOUT: Duration = Duration::from_secs(1);
const REPLICAS_DEFAULT: Replicas = Replicas::Count(std::num::NonZeroU16::new(3).unwrap());

pub(super) async fn enrol(
    directory: &Directory,
    options: &Options,
    listeners: &mut Listeners,
) -> Result<(Files, Membership), StartError> {
    if options.rejoin {
        return rejoin(directory, options).await;
    }
    let files = directory.open()?;
    if let Some(membership) = files.membership()? {
        tracing::info!(name = membership.profile.name, cluster = %membership.cluster, data = ?directory.whole_path(), "resuming");
        if let Some(rival) = Rival::of(&files, &membership, options)? {
            // It goes on looking later, so an address that is slow to answer need not hold up the start.
            tokio::time::timeout(RIVAL_TIMEOUT, rival.look()).await.unwrap_or(Ok(()))?;
        }
        warn_of_ignored(options, &membership, &files)?;
        return Ok((files, membership));
    }
    let identity = files.identity()?;
    let request = request(options, None)?;
    let joined = match options.bootstrap[..] {
        [] => None,
        _ => join_or_stand(&identity, options, &request, listeners).await?,
    };
    let Some((membership, base, peer_table)) = joined else {
        let membership = found(&files, request.profile(identity.key(), None), options)?;
        tracing::info!(
            name = membership.profile.name,
            cluster = %membership.cluster,
            data = ?directory.whole_path(),
            "founded a new cluster; `pulsetree invite` shows how to add a peer"
        );
        return Ok((files, membership));
    };
    files.enrol(&membership, base, &peer_table)?;
    tracing::info!(name = membership.profile.name, cluster = %membership.cluster, "joined the cluster");
    warn_of_ignored(options, &membership, &files)?;
    Ok((files, membership))
}

/// Returns `None` if it falls to this peer to found the cluster.
async fn join_or_stand(
    identity: &Identity,
    options: &Options,
    request: &join::Request,
    listeners: &mut Listeners,
) -> Result<Option<join::Joined>, StartError> {
    let token = options.token.as_ref().ok_or_else(|| match options.expect {
        Some(_) => StartError::Usage(
            "with --expect, all peers need the same cluster token from the start: \
                 give --token-file or PULSETREE_TOKEN; `openssl rand -hex 24` makes a good one"
                .into(),
        ),
        None => no_token(),
    })?;
    let addresses = Vec::from_iter(options.bootstrap.iter().filter_map(|place| match place {
        Bootstrap::At(address) if !address.is_quic() => Some(address),
        _ => None,
    }));
    if options.expect.is_some() && addresses.len() < options.bootstrap.len() {
        return Err(StartError::Usage("with --expect, --bootstrap must list the peers as host or host:port, and not by mDNS or QUIC alone".into()));
    }
    let candidate = Candidate::new(
        identity,
        options.expect,
        !options.witness && options.weight.is_none_or(|it| it.0 > 0),
    );
    let answer = |request: Bytes| candidate.answer(&request);
    tokio::select! {
        biased;
        error = serve_lobby(identity, token, listeners, answer) => Err(error.into()),
        joined = join::join(identity, token, &options.bootstrap, request) => Ok(Some(joined?)),
        () = candidate.await_turn(token, &addresses) => Ok(None),
    }
}

fn found(files: &Files, profile: Profile, options: &Options) -> Result<Membership, StartError> {
    if profile.witness || profile.weight.0 == 0 {
        let advice = "the first peer must vote and hold data; drop --witness and --weight 0, or give --bootstrap";
        return Err(StartError::Usage(advice.into()));
    }
    let token = options.token.clone().unwrap_or_else(Token::generate);
    if token.reveal().len() < 16 {
        tracing::warn!("the cluster token is short enough to be guessed");
    }
    // To etcd's clients, revision 0 means "the latest".
    let (replicas, revision) = (options.replicas.unwrap_or(REPLICAS_DEFAULT), Revision(1));
    let level = options.tuning.policy.level_max;
    let base = Catalog::founding(profile.clone(), replicas, revision, &Default::default(), level);
    Ok(files.found(Origin::Empty, profile, &token, base)?)
}

/// The old files are moved only once the cluster has agreed, so a refusal changes nothing.
async fn rejoin(
    directory: &Directory,
    options: &Options,
) -> Result<(Files, Membership), StartError> {
    if options.bootstrap.is_empty() {
        return Err(StartError::Usage(
            "--rejoin needs --bootstrap, the address of a running peer".into(),
        ));
    }
    let old_name = directory.stored_name();
    if options.name.is_none() && old_name.is_none() && directory.is_used() {
        return Err(StartError::Usage(
            "the directory no longer tells this peer's name; give it with --name".into(),
        ));
    }
    let stored = data::read_token(directory.path());
    let token = options.token.as_ref().or(stored.as_ref()).ok_or_else(no_token)?;
    let identity = Identity::generate();
    let request = request(options, old_name)?;
    let ask = |token| join::join(&identity, token, &options.bootstrap, &request);
    let (membership, base, peer_table) = match (ask(token).await, &stored) {
        // The one in the peer's settings may be from before a rotation.
        (Err(error), Some(stored)) if error.is_wrong_token() && !stored.matches(token) => {
            ask(stored).await?
        }
        (joined, _) => joined?,
    };
    if let Some(aside) = directory.set_aside()? {
        tracing::warn!("moved the old files to {aside:?}; delete them when the cluster is well");
    }
    let files = directory.open()?;
    files.adopt(identity)?;
    files.enrol(&membership, base, &peer_table)?;
    tracing::info!(
        name = membership.profile.name,
        "joined the cluster as a new peer; drop --rejoin for the next start"
    );
    Ok((files, membership))
}

pub(crate) fn host_name() -> Result<String, &'static str> {
    check_label(&gethostname::gethostname().to_string_lossy())
        .map_err(|_| "this machine's host name will not do as a name; give --name")
}

fn no_token() -> StartError {
    let advice = "joining needs the cluster token: give --token-file or PULSETREE_TOKEN; `pulsetree invite` on a running peer prints it";
    StartError::Usage(advice.into())
}

fn request(options: &Options, old_name: Option<String>) -> Result<join::Request, StartError> {
    let name = options.name.clone().or(old_name).map_or_else(host_name, Ok);
    let Options { weight, root_priority, witness, rejoin, .. } = *options;
    Ok(join::Request {
        name: name.map_err(|advice| StartError::Usage(advice.into()))?,
        settings: Change { weight, zone: options.zone.clone().map(Some), root_priority },
        witness,
        // With one configuration for all, nobody can add --rejoin for the peer that has lost its disk.
        replace: rejoin || options.expect.is_some(),
        level: options.tuning.policy.level_max,
    })
}

fn warn_of_ignored(
    options: &Options,
    membership: &Membership,
    files: &Files,
) -> Result<(), DataError> {
    let catalog = files.catalog()?;
    let known = catalog.members().get(&membership.member);
    let profile = known.map_or(&membership.profile, |member| &member.profile);
    let differences = [
        ("--name", options.name.as_ref().is_some_and(|name| *name != profile.name)),
        ("--weight", options.weight.is_some_and(|weight| weight != profile.weight)),
        ("--zone", options.zone.is_some() && options.zone != profile.zone),
        ("--witness", options.witness && !profile.witness),
        (
            "--root-priority",
            options.root_priority.is_some_and(|priority| priority != profile.root_priority),
        ),
        ("--replicas", options.replicas.is_some_and(|replicas| replicas != catalog.replicas())),
        (
            "the token given",
            options
                .token
                .as_ref()
                .is_some_and(|token| !token.matches(membership.keyring.current())),
        ),
    ];
    for (option, _) in differences.into_iter().filter(|(_, differs)| *differs) {
        tracing::warn!(
            "ignoring {option}, which differs from what this peer and its cluster were set up with"
        );
    }
    Ok(())
}

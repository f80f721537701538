//! A whole peer: a [node](crate::node) with the [API](crate::api) in front of it.

use std::sync::Arc;

use pulsetree_overlay::net::{Roster, Token};
use tokio::sync::watch;

use crate::api::{self, BindError};
use crate::node::{self, Claimed, ClientUrl, NetworkThread, StartError};

/// How the peer serves its clients.
pub(crate) struct ApiOptions {
    pub address: String,
    pub hosts: Vec<api::HostName>,
    /// What to announce in place of the listener's own URL, if anything.
    pub advertised: Vec<ClientUrl>,
    pub member_urls: Vec<api::etcd::MemberUrl>,
    pub access: Arc<api::Access>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error(transparent)]
    Node(#[from] StartError),
    #[error(transparent)]
    Api(#[from] BindError),
}

/// Runs a peer until `stop` completes or the peer cannot go on.
pub(crate) async fn run(
    options: node::Options,
    ApiOptions { address, hosts, advertised, member_urls, access }: ApiOptions,
    network: NetworkThread,
    stop: impl Future<Output = ()>,
) -> Result<(), PeerError> {
    // All that can be refused is claimed before anything is founded or joined.
    let keep_apart = |token: &Token| access.keep_apart_from(token).map_err(BindError::from);
    options.token.iter().chain(&node::read_token(&options.data)).try_for_each(keep_apart)?;
    let data = options.data.clone();
    let claimed = Claimed::new(options).await?;
    let listener = api::bind(&address, &hosts, &access).await?;
    let member_urls =
        api::etcd::MemberUrls { given: member_urls, is_own_given: !advertised.is_empty() };
    let client_urls = if advertised.is_empty() { vec![listener.url.clone()] } else { advertised };
    let local_credential = access.leave_credential(&data, listener.local_url.to_string());
    let names = hosts
        .iter()
        .map(api::HostName::as_str)
        .chain(client_urls.iter().chain([&listener.url]).map(ClientUrl::host));
    let names: Vec<String> = names.map(str::to_owned).collect();
    let server = tokio::spawn(api::serve(listener, member_urls));

    tokio::pin!(stop);
    let enrolled = tokio::select! {
        enrolled = claimed.enrol() => enrolled?,
        () = &mut stop => return Ok(()),
    };
    keep_apart(enrolled.token())?;
    let running = enrolled.start(client_urls, network)?;
    let (handle, spaces) = (running.handle().clone(), running.spaces().clone());
    tokio::spawn(keep_tokens_apart(access.clone(), handle.roster()));
    tokio::spawn(async move { api::attach(&access, handle, spaces, &names).await });
    // The file goes while the directory is still locked, so that a later peer's file is never removed.
    let outcome = running.run_until(async { drop((stop.await, local_credential)) }).await;
    server.abort();
    Ok(outcome?)
}

/// Tells the API of each token that a rotation brings. Ends with the core.
async fn keep_tokens_apart(access: Arc<api::Access>, mut roster: watch::Receiver<Roster>) {
    let mut generation = roster.borrow().keyring.generation();
    while let Ok(roster) = roster.wait_for(|roster| roster.keyring.generation() > generation).await
    {
        generation = roster.keyring.generation();
        if let Err(error) = access.keep_apart_from(roster.keyring.current()) {
            tracing::error!("{error}; replace one of them");
        }
    }
}

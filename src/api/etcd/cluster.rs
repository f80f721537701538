//! What clients ask in order to connect and to check health.

use std::str::FromStr;
use std::sync::Arc;

use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{Uri, header};
use axum::response::Response;
use pulsetree_pulse::Revision;
use sha2::{Digest, Sha256};

use super::Node;
use super::proto::alarm_request::AlarmAction;
use super::proto::{
    AlarmRequest, AuthenticateRequest, AuthenticateResponse, Done, Empty, Member,
    MemberListRequest, MemberListResponse, StatusResponse,
};
use super::status::{self, Code, Status};
use crate::PeerStatus;
use crate::api::admission::caller::{Caller, Denied};
use crate::api::http::json_response;

/// Clients choose features by this. It is the first whose progress notices they trust.
const SERVER_VERSION: &str = "3.5.13";
const CLUSTER_VERSION: &str = "3.5.0";

/// Where clients reach a peer. Peers do not tell each other that.
#[derive(Clone, Debug)]
pub(crate) struct MemberUrl {
    name: String,
    url: String,
}

impl FromStr for MemberUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (name, url) = text.trim().rsplit_once('=').filter(|(name, _)| !name.is_empty())?;
            let url =
                url.parse::<Uri>().ok().filter(|url| url.path() == "/" && url.query().is_none())?;
            let scheme = url.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
            Some(Self { name: name.to_owned(), url: format!("{scheme}://{}", url.authority()?) })
        };
        parse()
            .ok_or("expected a peer's name and its URL, such as first=https://first.example:7401")
    }
}

/// etcd's clients know clusters and members by 64 bits.
pub(super) fn number(id: &String) -> u64 {
    Sha256::digest(id).iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub(in crate::api) async fn version() -> Response {
    json_response(&crate::client::json::EtcdVersion {
        etcdserver: SERVER_VERSION,
        etcdcluster: CLUSTER_VERSION,
    })
}

/// The password is the API token, and is handed back as the token: so it holds at every peer that
/// has the same one, and nothing need be remembered.
pub(super) fn authenticate(
    node: &Node,
    caller: &Caller,
    request: AuthenticateRequest,
) -> Result<AuthenticateResponse, Status> {
    if caller.check_token(None).is_ok() {
        return Err(status::NO_AUTHENTICATION);
    }
    match caller.check_token(Some(request.password.as_bytes())) {
        Ok(()) => {
            Ok(AuthenticateResponse { header: node.latest_header(), token: request.password })
        }
        Err(Denied::WrongToken) => Err(status::WRONG_PASSWORD),
        Err(denied) => Err(denied.into()),
    }
}

pub(super) async fn status(node: Arc<Node>, _: Empty) -> Result<StatusResponse, Status> {
    let status = node.handle.status().await?;
    let root =
        status.peers.iter().find(|peer| status.primary && Some(&peer.name) == status.root.as_ref());
    let faults = [
        (!status.primary, &*status::NO_LEADER.message),
        (status.slots_unavailable > 0, "pulsetree: some keys have no replica that can be reached"),
        (status.disk_stalled, "pulsetree: this peer's disk is not finishing its writes"),
    ];
    let header = node.header(Revision(status.revision));
    Ok(StatusResponse {
        header,
        version: SERVER_VERSION.to_owned(),
        leader: root.map_or(0, |root| number(&root.peer_id)),
        raft_index: status.revision,
        raft_term: header.unwrap_or_default().raft_term,
        raft_applied_index: status.revision,
        errors: faults
            .iter()
            .filter(|(is_there, _)| *is_there)
            .map(|(_, it)| it.to_string())
            .collect(),
    })
}

pub(super) async fn alarm(node: Arc<Node>, request: AlarmRequest) -> Result<Done, Status> {
    if request.action == i32::from(AlarmAction::Get) {
        return Ok(node.done(node.handle.revision()));
    }
    Err(Status::new(
        Code::Unimplemented,
        "there are no alarms to set or clear; see `pulsetree status`",
    ))
}

/// How this client reached the peer, which is known to work for it.
pub(super) fn url_used(request: &Parts, scheme: &str) -> Option<String> {
    let host = || Authority::try_from(request.headers.get(header::HOST)?.as_bytes()).ok();
    let authority = request.uri.authority().cloned().or_else(host)?;
    // Some gRPC clients send a name of their own making.
    authority.port().map(|_| format!("{scheme}://{authority}"))
}

pub(super) async fn members(
    node: Arc<Node>,
    request: MemberListRequest,
    url_used: Option<String>,
) -> Result<MemberListResponse, Status> {
    if request.linearizable {
        node.handle.catch_up().await?;
    }
    let status = node.handle.status().await?;
    let member = |peer: PeerStatus| {
        let given = node.member_urls.iter().filter(|given| given.name == peer.name);
        let mut urls: Vec<_> = given.map(|given| given.url.clone()).collect();
        if urls.is_empty() && peer.peer_id == status.peer_id {
            urls.extend(url_used.clone());
        }
        Member {
            id: number(&peer.peer_id),
            name: peer.name,
            peer_ur_ls: peer.addresses,
            client_ur_ls: urls,
        }
    };
    let members = status.peers.into_iter().map(member).collect();
    Ok(MemberListResponse { header: node.header(Revision(status.revision)), members })
}

//! What clients ask in order to connect: the version and the member list.

use std::str::FromStr;
use std::sync::Arc;

use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::response::Response;
use pulsetree_pulse::Revision;
use sha2::{Digest, Sha256};

use super::Node;

use super::proto::{Member, MemberListRequest, MemberListResponse};
use super::status::Status;
use crate::PeerStatus;

use crate::api::http::json_response;
use crate::node::ClientUrl;

/// Clients choose features by these. The differential test compares with this series of etcd.
pub(super) const SERVER_VERSION: &str = "3.7.0";
pub(super) const CLUSTER_VERSION: &str = "3.7.0";

/// What the operator has said of the URLs in the member list.
#[derive(Clone)]
pub(crate) struct MemberUrls {
    /// These take the place of what the peers announce.
    pub given: Vec<MemberUrl>,
    /// Whether this peer announces URLs that it was given, rather than its listener's.
    pub is_own_given: bool,
}

/// Where clients reach the peer that has this name.
#[derive(Clone, Debug)]
pub(crate) struct MemberUrl {
    name: String,
    url: ClientUrl,
}

impl FromStr for MemberUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (name, url) = text.trim().rsplit_once('=').filter(|(name, _)| !name.is_empty())?;
            Some(Self { name: name.to_owned(), url: url.parse().ok()? })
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
        let given = node.member_urls.given.iter().filter(|given| given.name == peer.name);
        let mut urls: Vec<_> = given.map(|given| given.url.to_string()).collect();
        if urls.is_empty() && peer.peer_id == status.peer_id && !node.member_urls.is_own_given {
            urls.extend(url_used.clone());
        }
        if urls.is_empty() {
            urls = peer.client_urls;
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

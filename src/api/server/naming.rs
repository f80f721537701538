//! Which space a request is for.

use axum::http::{Request, Uri};
use percent_encoding::percent_decode_str;
use pulsetree_base::MemberId;
use pulsetree_storage::catalog::DEFAULT_SPACE;

use crate::api::etcd::Wire;
use crate::api::http::session_peer;
use crate::node::{Handle, Principal};

/// A request that is not for `default`.
pub(super) struct Naming {
    pub space: String,
    /// The peer at which its interactive transaction began.
    pub pinned: Option<MemberId>,
    /// Whether it asks only whether the space is well, which anybody may.
    pub is_probe: bool,
}

/// Takes `/spaces/NAME` out of the path, so that the same routes serve every space. etcd's clients cannot name a space,
/// and get their user's.
pub(super) fn take_space<B>(
    request: &mut Request<B>,
    wire: Option<Wire>,
    caller: Option<(&Handle, &Principal)>,
) -> Option<Naming> {
    if let Some(wire) = wire {
        let (handle, principal) = caller?;
        let space =
            handle.home_of(principal).filter(|_| !wire.is_about_cluster(request.uri().path()))?;
        return Some(Naming { space, pinned: None, is_probe: false });
    }
    let (name, rest) = request.uri().path().strip_prefix("/v1/spaces/")?.split_once('/')?;
    if rest.starts_with("members/") {
        return None;
    }
    let space = percent_decode_str(name).decode_utf8_lossy().into_owned();
    let query = request.uri().query().unwrap_or_default();
    let in_path = rest.strip_prefix("transactions/").and_then(|it| it.split('/').next());
    let pinned = in_path
        .or_else(|| query.split('&').find_map(|it| it.strip_prefix("txn=")))
        .and_then(session_peer);
    let is_probe = matches!(rest, "health" | "livez" | "readyz");
    let version = if is_probe || rest == "metrics" { "" } else { "/v1" };
    let mut parts = request.uri().clone().into_parts();
    parts.path_and_query = Some(
        format!("{version}/{rest}{}{query}", if query.is_empty() { "" } else { "?" })
            .parse()
            .ok()?,
    );
    *request.uri_mut() = Uri::from_parts(parts).ok()?;
    (space != DEFAULT_SPACE).then_some(Naming { space, pinned, is_probe })
}

//! Which call a path names, for gRPC and for the gateway.

use std::future::ready;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{Method, Request, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use futures::future::BoxFuture;
use hyper::body::Incoming;

use super::call::{Call, Pass};
use super::election::{self, Observer};
use super::lease::{self, Renewals};
use super::status::{Code, Status};
use super::watch::WatchStream;
use super::{Etcd, Wire, cluster, kv, lock, outline};
use crate::api::admission::caller::{Caller, Denied};

/// Anybody may try to authenticate, so all pending connections together must take little memory.
const CREDENTIALS_BYTES_MAX: usize = 8 << 10;

impl Etcd {
    /// `verdict` is that on the request's own credentials.
    pub fn serve(
        self: &Arc<Self>,
        wire: Wire,
        caller: &Arc<Caller>,
        verdict: Result<(), Denied>,
        request: Request<Incoming>,
    ) -> BoxFuture<'static, Response> {
        let (parts, body) = request.into_parts();
        if parts.method != Method::POST {
            let response =
                (StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "POST")], "use POST\n");
            return Box::pin(ready(response.into_response()));
        }
        let call = Call::new(self.clone(), wire, &parts.headers, Body::new(body));
        if wire == Wire::Grpc && parts.version < Version::HTTP_2 {
            return call.refuse(Status::new(Code::Unimplemented, "gRPC needs HTTP/2"));
        }
        let route = wire.route(parts.uri.path());
        if let "etcdserverpb.Auth/Authenticate" | "auth/authenticate" = route {
            let caller = caller.clone();
            let call = call.limited(CREDENTIALS_BYTES_MAX);
            return call.unary(move |node, it| ready(cluster::authenticate(&node, &caller, it)));
        }
        if let Err(denied) = verdict {
            return call.refuse(denied.into());
        }
        let pass = || Pass::new(caller, &parts.headers);
        match route {
            "etcdserverpb.KV/Range" | "kv/range" => call.bulky(kv::range),
            "etcdserverpb.KV/Put" | "kv/put" => call.bulky(kv::put),
            "etcdserverpb.KV/DeleteRange" | "kv/deleterange" => call.bulky(kv::delete),
            "etcdserverpb.KV/Txn" | "kv/txn" => call.vetted(outline::check_txn).bulky(kv::txn),
            "etcdserverpb.KV/Compact" | "kv/compaction" => call.unary(kv::compact),
            "etcdserverpb.Watch/Watch" | "watch" => call.streaming(pass(), WatchStream::new),
            "etcdserverpb.Lease/LeaseGrant" | "lease/grant" => call.unary(lease::grant),
            "etcdserverpb.Lease/LeaseRevoke" | "lease/revoke" | "kv/lease/revoke" => {
                call.unary(lease::revoke)
            }
            "etcdserverpb.Lease/LeaseKeepAlive" | "lease/keepalive" => {
                call.streaming(pass(), Renewals::new)
            }
            "etcdserverpb.Lease/LeaseTimeToLive" | "lease/timetolive" | "kv/lease/timetolive" => {
                call.bulky(lease::time_to_live)
            }
            "etcdserverpb.Lease/LeaseLeases" | "lease/leases" | "kv/lease/leases" => {
                call.bulky(lease::list)
            }
            "v3lockpb.Lock/Lock" | "lock/lock" => call.patient().unary(lock::lock),
            "v3lockpb.Lock/Unlock" | "lock/unlock" => call.unary(lock::unlock),
            "v3electionpb.Election/Campaign" | "election/campaign" => {
                call.patient().unary(election::campaign)
            }
            "v3electionpb.Election/Proclaim" | "election/proclaim" => {
                call.unary(election::proclaim)
            }
            "v3electionpb.Election/Leader" | "election/leader" => call.bulky(election::leader),
            "v3electionpb.Election/Resign" | "election/resign" => call.unary(election::resign),
            "v3electionpb.Election/Observe" | "election/observe" => {
                call.streaming(pass(), Observer::new)
            }
            "etcdserverpb.Maintenance/Status" | "maintenance/status" => call.unary(cluster::status),
            "etcdserverpb.Maintenance/Alarm" | "maintenance/alarm" => call.unary(cluster::alarm),
            "etcdserverpb.Cluster/MemberList" | "cluster/member/list" => {
                let url = cluster::url_used(&parts, caller.scheme());
                call.unary(|node, request| cluster::members(node, request, url))
            }
            _ => call.refuse(Status::new(Code::Unimplemented, advice(route))),
        }
    }
}

/// What to do in place of a call that is not served.
fn advice(route: &str) -> &'static str {
    let route = route.to_ascii_lowercase();
    let ways = [
        (
            "auth",
            "there are no users or roles; start the peers with --api-token-file, and give that token as any user's password",
        ),
        ("add", "to add a peer, run `pulsetree invite`"),
        ("remove", "to remove a peer, run `pulsetree peer remove`"),
        ("update", "peers announce their own addresses; see --advertise"),
        ("promote", "a peer votes as soon as it has caught up; see `pulsetree peer set --weight`"),
        ("snapshot", "to save the data, run `pulsetree backup` or `pulsetree export`"),
        ("leader", "to move the root, run `pulsetree peer set --root-priority`"),
        ("defragment", "freed space is reused without defragmenting; see --retention"),
        ("hash", "peers hold different keys, so their hashes would differ; see `pulsetree status`"),
    ];
    let way = ways.into_iter().find(|(word, _)| route.contains(word));
    way.map_or("this call is not served; see `pulsetree --help`", |(_, advice)| advice)
}

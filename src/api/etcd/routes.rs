//! Which call a path names, for gRPC and for the gateway.

use std::future::ready;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{Method, Request, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use futures::future::BoxFuture;

use super::call::{Call, Pass};
use super::election::{self, Observer};
use super::health::{self, HealthWatch};
use super::lease::{self, Renewals};
use super::range_stream::RangeStream;
use super::snapshot::Snapshot;
use super::status::{Code, Status};
use super::watch::WatchStream;
use super::{Etcd, Wire, cluster, kv, lock, maintenance, outline};
use crate::api::admission::caller::{Caller, Denied};

/// Anybody may make a few calls, so all pending connections together must take little memory.
const OPEN_BYTES_MAX: usize = 8 << 10;

impl Etcd {
    /// `verdict` is that on the request's own credentials.
    pub fn serve(
        self: &Arc<Self>,
        wire: Wire,
        caller: &Arc<Caller>,
        verdict: Result<(), Denied>,
        request: Request<Body>,
    ) -> BoxFuture<'static, Response> {
        let (parts, body) = request.into_parts();
        if parts.method != Method::POST {
            let response =
                (StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "POST")], "use POST\n");
            return Box::pin(ready(response.into_response()));
        }
        let call = Call::new(self.clone(), wire, &parts.headers, body);
        if wire == Wire::Grpc && parts.version < Version::HTTP_2 {
            return call.refuse(Status::new(Code::Unimplemented, "gRPC needs HTTP/2"));
        }
        let route = wire.route(parts.uri.path());
        match route {
            "etcdserverpb.Auth/Authenticate" | "auth/authenticate" => {
                let (caller, call) = (caller.clone(), call.limited(OPEN_BYTES_MAX));
                return call
                    .unary(move |node, it| ready(cluster::authenticate(&node, &caller, it)));
            }
            "grpc.health.v1.Health/Check" => {
                return call.limited(OPEN_BYTES_MAX).unary(health::check);
            }
            "grpc.health.v1.Health/Watch" => {
                return call.limited(OPEN_BYTES_MAX).serial(None, HealthWatch::open);
            }
            _ => {}
        }
        if let Err(denied) = verdict {
            return call.refuse(denied.into());
        }
        let pass = || Pass::new(caller, &parts.headers);
        match route {
            "etcdserverpb.KV/Range" | "kv/range" => call.bulky(kv::range),
            "etcdserverpb.KV/RangeStream" => call.serial(Some(pass()), RangeStream::open),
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
            "etcdserverpb.Maintenance/Status" | "maintenance/status" => {
                call.unary(maintenance::status)
            }
            "etcdserverpb.Maintenance/Alarm" | "maintenance/alarm" => {
                call.unary(maintenance::alarm)
            }
            "etcdserverpb.Maintenance/Defragment" | "maintenance/defragment" => {
                call.unary(maintenance::defragment)
            }
            "etcdserverpb.Maintenance/Hash" | "maintenance/hash" => call.unary(maintenance::hash),
            "etcdserverpb.Maintenance/HashKV" | "maintenance/hashkv" => {
                call.unary(maintenance::hash_kv)
            }
            "etcdserverpb.Maintenance/MoveLeader" | "maintenance/transfer-leadership" => {
                call.unary(maintenance::move_leader)
            }
            "etcdserverpb.Maintenance/Snapshot" | "maintenance/snapshot" => {
                call.serial(Some(pass()), Snapshot::open)
            }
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
        ("downgrade", "to keep an upgrade undoable, start the peers with --max-level"),
    ];
    let way = ways.into_iter().find(|(word, _)| route.contains(word));
    way.map_or("this call is not served; see `pulsetree --help`", |(_, advice)| advice)
}

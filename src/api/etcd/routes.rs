//! Which call a path names, for gRPC and for the gateway.

use std::future::ready;
use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{Method, Request, StatusCode, Version, header};
use axum::response::IntoResponse;
use pulsetree_storage::catalog::Right;

use super::call::{Call, Pass, Pending};
use super::election::{self, Observer};
use super::health::{self, HealthWatch};
use super::lease::{self, Renewals};
use super::range_stream::RangeStream;
use super::snapshot::Snapshot;
use super::status::{Code, Status};
use super::watch::WatchStream;
use super::{Etcd, Wire, auth, cluster, kv, lock, maintenance, outline};
use crate::api::admission::caller::{Caller, Denied};
use crate::api::admission::need::Need;
use crate::api::body::OPEN_BYTES_MAX;
use crate::node::{Handle, Principal};

const ANYBODY: Need = Need::Nothing;
const ADMITTED: Need = Need::Admission;
const BACK_UP: Need = Need::Right(Right::Backup);
const ADMINISTER: Need = Need::Right(Right::Administer);

/// A call's path in gRPC followed by those in the gateway, what it asks of its caller, and how it is served.
type Route = (&'static [&'static str], Need, fn(Call, Asker<'_>) -> Pending);

#[rustfmt::skip]
const ROUTES: &[Route] = &[
    (&["etcdserverpb.KV/Range", "kv/range"], ADMITTED, |call, _| call.bulky(kv::range)),
    (&["etcdserverpb.KV/Put", "kv/put"], ADMITTED, |call, _| call.bulky(kv::put)),
    (&["etcdserverpb.KV/Txn", "kv/txn"], ADMITTED, |call, _| call.vetted(outline::check_txn).bulky(kv::txn)),
    (&["etcdserverpb.KV/DeleteRange", "kv/deleterange"], ADMITTED, |call, _| call.bulky(kv::delete)),
    (&["etcdserverpb.KV/RangeStream"], ADMITTED, |call, it| call.serial(Some(it.pass()), RangeStream::open)),
    (&["etcdserverpb.KV/Compact", "kv/compaction"], ADMITTED, |call, _| call.unary(kv::compact)),
    (&["etcdserverpb.Watch/Watch", "watch"], ADMITTED, |call, it| call.streaming(it.pass(), WatchStream::new)),
    (&["etcdserverpb.Lease/LeaseGrant", "lease/grant"], ADMITTED, |call, _| call.unary(lease::grant)),
    (&["etcdserverpb.Lease/LeaseRevoke", "lease/revoke", "kv/lease/revoke"], ADMITTED, |call, _| call.unary(lease::revoke)),
    (&["etcdserverpb.Lease/LeaseKeepAlive", "lease/keepalive"], ADMITTED, |call, it| call.streaming(it.pass(), Renewals::new)),
    (&["etcdserverpb.Lease/LeaseTimeToLive", "lease/timetolive", "kv/lease/timetolive"], ADMITTED, |call, _| call.bulky(lease::time_to_live)),
    (&["etcdserverpb.Lease/LeaseLeases", "lease/leases", "kv/lease/leases"], ADMITTED, |call, _| call.bulky(lease::list)),
    (&["v3lockpb.Lock/Lock", "lock/lock"], ADMITTED, |call, _| call.patient().unary(lock::lock)),
    (&["v3lockpb.Lock/Unlock", "lock/unlock"], ADMITTED, |call, _| call.unary(lock::unlock)),
    (&["v3electionpb.Election/Campaign", "election/campaign"], ADMITTED, |call, _| call.patient().unary(election::campaign)),
    (&["v3electionpb.Election/Proclaim", "election/proclaim"], ADMITTED, |call, _| call.unary(election::proclaim)),
    (&["v3electionpb.Election/Leader", "election/leader"], ADMITTED, |call, _| call.bulky(election::leader)),
    (&["v3electionpb.Election/Resign", "election/resign"], ADMITTED, |call, _| call.unary(election::resign)),
    (&["v3electionpb.Election/Observe", "election/observe"], ADMITTED, |call, it| call.streaming(it.pass(), Observer::new)),
    (&["etcdserverpb.Maintenance/Status", "maintenance/status"], ADMITTED, |call, _| call.unary(maintenance::status)),
    (&["etcdserverpb.Maintenance/Alarm", "maintenance/alarm"], ADMITTED, |call, _| call.unary(maintenance::alarm)),
    (&["etcdserverpb.Maintenance/Defragment", "maintenance/defragment"], ADMINISTER, |call, _| call.unary(maintenance::defragment)),
    (&["etcdserverpb.Maintenance/Hash", "maintenance/hash"], BACK_UP, |call, _| call.unary(maintenance::hash)),
    (&["etcdserverpb.Maintenance/HashKV", "maintenance/hashkv"], BACK_UP, |call, _| call.unary(maintenance::hash_kv)),
    (&["etcdserverpb.Maintenance/MoveLeader", "maintenance/transfer-leadership"], ADMINISTER, |call, _| call.unary(maintenance::move_leader)),
    (&["etcdserverpb.Maintenance/Snapshot", "maintenance/snapshot"], BACK_UP, |call, it| call.serial(Some(it.pass()), Snapshot::open)),
    (&["etcdserverpb.Cluster/MemberList", "cluster/member/list"], ADMITTED, |call, it| it.list_members(call)),
    (&["etcdserverpb.Auth/Authenticate", "auth/authenticate"], ANYBODY, |call, it| it.authenticate(call)),
    (&["etcdserverpb.Auth/AuthEnable", "auth/enable"], ADMINISTER, |call, _| call.unary(auth::enable)),
    (&["etcdserverpb.Auth/AuthDisable", "auth/disable"], ADMINISTER, |call, _| call.unary(auth::disable)),
    (&["etcdserverpb.Auth/AuthStatus", "auth/status"], ADMITTED, |call, _| call.leaderless().unary(auth::status)),
    (&["etcdserverpb.Auth/UserAdd", "auth/user/add"], ADMINISTER, |call, _| call.unary(auth::add_user)),
    (&["etcdserverpb.Auth/UserGet", "auth/user/get"], ADMITTED, |call, _| call.unary(auth::get_user)),
    (&["etcdserverpb.Auth/UserList", "auth/user/list"], ADMINISTER, |call, _| call.unary(auth::list_users)),
    (&["etcdserverpb.Auth/UserDelete", "auth/user/delete"], ADMINISTER, |call, _| call.unary(auth::delete_user)),
    (&["etcdserverpb.Auth/UserChangePassword", "auth/user/changepw"], ADMINISTER, |call, _| call.unary(auth::change_password)),
    (&["etcdserverpb.Auth/UserGrantRole", "auth/user/grant"], ADMINISTER, |call, _| call.unary(auth::grant_role)),
    (&["etcdserverpb.Auth/UserRevokeRole", "auth/user/revoke"], ADMINISTER, |call, _| call.unary(auth::revoke_role)),
    (&["etcdserverpb.Auth/RoleAdd", "auth/role/add"], ADMINISTER, |call, _| call.unary(auth::add_role)),
    (&["etcdserverpb.Auth/RoleGet", "auth/role/get"], ADMITTED, |call, _| call.unary(auth::get_role)),
    (&["etcdserverpb.Auth/RoleList", "auth/role/list"], ADMINISTER, |call, _| call.unary(auth::list_roles)),
    (&["etcdserverpb.Auth/RoleDelete", "auth/role/delete"], ADMINISTER, |call, _| call.unary(auth::delete_role)),
    (&["etcdserverpb.Auth/RoleGrantPermission", "auth/role/grant"], ADMINISTER, |call, _| call.unary(auth::grant_permission)),
    (&["etcdserverpb.Auth/RoleRevokePermission", "auth/role/revoke"], ADMINISTER, |call, _| call.unary(auth::revoke_permission)),
    (&["grpc.health.v1.Health/Check"], ANYBODY, |call, _| call.unary(health::check)),
    (&["grpc.health.v1.Health/Watch"], ANYBODY, |call, _| call.serial(None, HealthWatch::open)),
];

/// The gRPC paths of all the calls that are served.
pub fn paths() -> impl Iterator<Item = &'static str> {
    ROUTES.iter().map(|(paths, ..)| paths[0])
}

/// Where a call has come from.
struct Asker<'a> {
    caller: &'a Arc<Caller>,
    parts: &'a Parts,
}

impl Asker<'_> {
    fn pass(&self) -> Pass {
        Pass::new(self.caller, &self.parts.headers)
    }

    fn list_members(&self, call: Call) -> Pending {
        let url = cluster::url_used(self.parts, self.caller.scheme())
            .filter(|_| !self.caller.is_vouched_for());
        call.unary(|node, request| cluster::members(node, request, url))
    }

    fn authenticate(&self, call: Call) -> Pending {
        let caller = self.caller.clone();
        call.leaderless().unary(|node, request| auth::authenticate(node, caller, request))
    }
}

impl Etcd {
    /// `verdict` is that on the request's own credentials. `space` is this peer's own handle for it, unless that is `default`.
    pub(in crate::api) fn serve(
        self: &Arc<Self>,
        wire: Wire,
        caller: &Arc<Caller>,
        verdict: Result<Principal, Denied>,
        space: Option<Handle>,
        request: Request<Body>,
    ) -> Pending {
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
        let (path, asker) = (wire.route(parts.uri.path()), Asker { caller, parts: &parts });
        match (ROUTES.iter().find(|(paths, ..)| paths.contains(&path)), verdict) {
            (Some((_, Need::Nothing, serve)), _) => serve(call.limited(OPEN_BYTES_MAX), asker),
            (_, Err(denied)) => call.refuse(caller.refuse(denied).into()),
            (Some((_, need, serve)), Ok(principal)) => {
                serve(call.made_by(principal, caller.source, *need, space), asker)
            }
            (None, Ok(_)) => call.refuse(Status::new(Code::Unimplemented, advice(path))),
        }
    }
}

/// What to do in place of a call that is not served.
fn advice(route: &str) -> &'static str {
    let route = route.to_ascii_lowercase();
    let ways = [
        ("add", "to add a peer, run `pulsetree invite`"),
        ("remove", "to remove a peer, run `pulsetree peer remove`"),
        ("update", "peers announce their own addresses; see --advertise"),
        ("promote", "a peer votes as soon as it has caught up; see `pulsetree peer set --weight`"),
        ("downgrade", "to keep an upgrade undoable, start the peers with --max-level"),
    ];
    let way = ways.into_iter().find(|(word, _)| route.contains(word));
    way.map_or("this call is not served; see `pulsetree --help`", |(_, advice)| advice)
}

//! Every route of the HTTP API, with its handler and its description. The router and
//! `/openapi.json` are both made from this one table.

use std::sync::LazyLock;

use axum::Router;
use axum::handler::Handler;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use bytes::Bytes;
use schemars::JsonSchema;

use super::error::ApiError;
use super::openapi::{self, Body, Credentials, Operation, Parameter};
use super::parameters::*;
use super::{
    Peer, cluster, kv, leases, metrics, probes, tentative, transactions, watch, with_json,
};
use crate::api::{dashboard, etcd};
use crate::client::json::{self, Empty, Written};
use crate::{
    Deleted, ErrorCode, Lease, Page, Status, Tentative, TentativePage, TentativeResponse,
    TxnResponse,
};

const BYTES: Body = Body::Other("application/octet-stream");

static OPENAPI: LazyLock<Bytes> =
    LazyLock::new(|| json::encode(&openapi::describe(table().map(|route| route.operation))));

fn table() -> impl Iterator<Item = Route> {
    [keys(), interactive(), tentative(), leases(), administration(), monitoring()]
        .into_iter()
        .flatten()
}

fn keys() -> Vec<Route> {
    let key = "/v1/kv/{*key}";
    vec![
        route(Method::GET, "/v1/kv", kv::range, "list", "Read a page of keys, in order")
            .with(&[PREFIX, LIMIT, AFTER, REVISION, READ, TXN]).gives::<Page>(),
        route(Method::GET, key, kv::get, "get", "Read a value")
            .with(&[KEY, READ, REVISION, TXN]).answers(200, "The raw value. The ETag is its modify revision.", BYTES),
        route(Method::PUT, key, kv::put, "put", "Set a key")
            .with(&[KEY, LEASE, TXN, MODE, IF_MATCH, IF_NONE_MATCH, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .reads(BYTES, true).gives::<OrBuffered<Written>>().may_be_tentative(),
        route(Method::DELETE, key, kv::delete, "delete", "Delete a key")
            .with(&[KEY, TXN, MODE, IF_MATCH, IF_NONE_MATCH, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .gives::<OrBuffered<Deleted>>().may_be_tentative(),
        route(Method::POST, "/v1/txn", kv::txn, "transact", "Run a transaction")
            .with(&[READ, TXN, MODE, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .takes::<json::Txn>().gives::<OrTentative>().may_be_tentative(),
        route(Method::GET, "/v1/watch", watch::watch, "watch", "Follow changes")
            .with(&[ONE_KEY, PREFIX, START, END, FROM, PREVIOUS, READ_COMMITTED, LAST_EVENT_ID])
            .answers(200, "An event for each revision, with its puts and deletes; and events named progress and error.", Body::Other("text/event-stream")),
        route(Method::POST, "/v1/compact", cluster::compact, "compact", "Give up old history")
            .takes::<json::Compaction>().answers(200, "The oldest revision that can still be read.", Body::of::<json::Compaction>()),
    ]
}

fn interactive() -> Vec<Route> {
    let (all, one, commit) =
        ("/v1/transactions", "/v1/transactions/{id}", "/v1/transactions/{id}/commit");
    vec![
        route(Method::POST, all, transactions::begin, "begin", "Begin an interactive transaction")
            .reads(Body::of::<json::Begin>(), false)
            .gives::<json::Begun>(),
        route(Method::DELETE, one, transactions::abandon, "abandon", "Abandon a transaction")
            .with(&[ID])
            .gives::<Empty>(),
        route(
            Method::POST,
            commit,
            transactions::commit,
            "commit",
            "Commit, with any last writes in `then`",
        )
        .with(&[ID])
        .reads(Body::of::<json::Txn>(), false)
        .gives::<Written>(),
    ]
}

fn tentative() -> Vec<Route> {
    let (all, one, retry) = ("/v1/tentative", "/v1/tentative/{id}", "/v1/tentative/{id}/retry");
    vec![
        route(
            Method::GET,
            all,
            tentative::list,
            "listTentative",
            "List the unsettled and aborted transactions",
        )
        .with(&[AFTER_ID, LIMIT_IDS])
        .gives::<TentativePage>(),
        route(Method::GET, one, tentative::show, "getTentative", "Show a tentative transaction")
            .with(&[ID])
            .gives::<Tentative>(),
        route(
            Method::DELETE,
            one,
            tentative::dismiss,
            "dismissTentative",
            "Drop an aborted transaction",
        )
        .with(&[ID])
        .gives::<Empty>(),
        route(
            Method::POST,
            retry,
            tentative::retry,
            "retryTentative",
            "Run an aborted transaction again",
        )
        .with(&[ID])
        .answers(200, "The branch that ran writes nothing.", Body::of::<TentativeResponse>())
        .may_be_tentative(),
    ]
}

fn leases() -> Vec<Route> {
    let (all, one) = ("/v1/leases", "/v1/leases/{id}");
    vec![
        route(Method::GET, all, leases::list, "listLeases", "List the leases")
            .with(&[READ_COMMITTED])
            .gives::<json::Leases>(),
        route(Method::POST, all, leases::grant, "grant", "Make a lease")
            .takes::<json::Grant>()
            .gives::<Lease>(),
        route(Method::GET, one, leases::show, "getLease", "Tell how long a lease has left")
            .with(&[ID])
            .gives::<Lease>(),
        route(Method::DELETE, one, leases::revoke, "revoke", "End a lease, and delete its keys")
            .with(&[ID])
            .gives::<Written>(),
        route(
            Method::GET,
            "/v1/leases/{id}/keys",
            leases::keys,
            "leaseKeys",
            "List a lease's keys",
        )
        .with(&[ID])
        .gives::<json::LeaseKeys>(),
        route(Method::POST, "/v1/leases/{id}/renew", leases::renew, "renew", "Renew a lease")
            .with(&[ID])
            .gives::<Lease>(),
    ]
}

fn administration() -> Vec<Route> {
    let (peer, isolation) = ("/v1/admin/peers/{*name}", "/v1/admin/isolation");
    let routes = [
        route(
            Method::GET,
            "/v1/admin/status",
            cluster::admin_status,
            "adminStatus",
            "Show the status",
        )
        .gives::<Status>(),
        route(Method::PATCH, peer, cluster::admin_peer, "changePeer", "Change a peer")
            .with(&[NAME])
            .takes::<json::PeerChange>()
            .gives::<Empty>(),
        route(Method::DELETE, peer, cluster::admin_peer, "removePeer", "Start to remove a peer")
            .with(&[NAME])
            .gives::<Empty>(),
        route(
            Method::PUT,
            "/v1/admin/level",
            cluster::admin_level,
            "raiseLevel",
            "Raise the level",
        )
        .takes::<json::NewLevel>()
        .gives::<Empty>(),
        route(
            Method::PUT,
            "/v1/admin/token",
            cluster::admin_token,
            "rotateToken",
            "Replace the token",
        )
        .takes::<json::NewToken>()
        .gives::<Empty>(),
        route(
            Method::PUT,
            isolation,
            cluster::admin_isolation,
            "setIsolation",
            "Set a prefix's isolation",
        )
        .takes::<json::Rule>()
        .gives::<Empty>(),
        route(
            Method::DELETE,
            isolation,
            cluster::admin_unset_isolation,
            "unsetIsolation",
            "Unset a prefix's isolation",
        )
        .with(&[RULE_PREFIX])
        .gives::<Empty>(),
    ];
    routes.map(|route| route.needs(Credentials::ClusterToken)).into()
}

fn monitoring() -> Vec<Route> {
    let description = async || with_json(OPENAPI.clone());
    vec![
        route(
            Method::GET,
            "/v1/status",
            cluster::status,
            "status",
            "Show this peer's view of the cluster",
        )
        .gives::<Status>(),
        route(Method::GET, "/v1/ring", cluster::ring, "ring", "Show which peer holds which slots")
            .gives::<json::Ring>(),
        route(Method::GET, "/metrics", metrics::metrics, "metrics", "Give metrics for Prometheus")
            .answers(200, "The metrics.", Body::Other("text/plain")),
        route(
            Method::GET,
            "/health",
            probes::health,
            "health",
            "Succeed only if this peer can serve",
        )
        .gives::<json::Health>()
        .needs(Credentials::Nothing),
        route(Method::GET, "/livez", probes::alive, "alive", "Succeed unless this peer is stuck")
            .answers(200, "The word ok.", Body::Other("text/plain"))
            .needs(Credentials::Nothing),
        route(Method::GET, "/readyz", probes::ready, "ready", "Succeed only if a read works here")
            .answers(200, "The word ok.", Body::Other("text/plain"))
            .needs(Credentials::Nothing),
        route(
            Method::GET,
            "/version",
            etcd::version,
            "etcdVersion",
            "Give the version of etcd's API",
        )
        .gives::<json::EtcdVersion>()
        .needs(Credentials::Nothing),
        route(Method::GET, "/openapi.json", description, "describe", "Give this description")
            .gives::<serde_json::Map<String, serde_json::Value>>(),
        route(Method::GET, "/", dashboard::file, "dashboard", "Show the dashboard")
            .answers(200, "The page.", Body::Other("text/html"))
            .needs(Credentials::Nothing),
    ]
}

/// Inside an interactive transaction, a write has no result before the commit.
#[derive(JsonSchema)]
#[schemars(untagged, inline)]
#[expect(dead_code, reason = "it only describes an answer")]
enum OrBuffered<T> {
    Done(T),
    Buffered(Empty),
}

/// With `mode=tentative`, a transaction that writes nothing has neither an id nor a revision.
#[derive(JsonSchema)]
#[schemars(untagged, inline)]
#[expect(dead_code, reason = "it only describes an answer")]
enum OrTentative {
    Done(TxnResponse),
    Tentative(TentativeResponse),
}

struct Route {
    operation: Operation,
    handler: MethodRouter<Peer>,
}

fn route<T: 'static>(
    method: Method,
    path: &'static str,
    handler: impl Handler<T, Peer>,
    id: &'static str,
    summary: &'static str,
) -> Route {
    let filter = MethodFilter::try_from(method.clone()).expect("it is a standard method");
    let operation = Operation {
        method,
        path,
        id,
        summary,
        parameters: &[],
        request: None,
        answers: Vec::new(),
        credentials: Credentials::ApiToken,
    };
    Route { operation, handler: on(filter, handler) }
}

impl Route {
    fn with(mut self, parameters: &'static [Parameter]) -> Self {
        self.operation.parameters = parameters;
        self
    }

    fn reads(mut self, body: Body, is_required: bool) -> Self {
        self.operation.request = Some((body, is_required));
        self
    }

    fn takes<T: JsonSchema>(self) -> Self {
        self.reads(Body::of::<T>(), true)
    }

    fn answers(mut self, status: u16, description: &'static str, body: Body) -> Self {
        self.operation.answers.push((status, description, body));
        self
    }

    fn gives<T: JsonSchema>(self) -> Self {
        self.answers(200, "The request is done.", Body::of::<T>())
    }

    fn may_be_tentative(self) -> Self {
        self.answers(
            202,
            "The tentative write is on this peer's disk.",
            Body::of::<TentativeResponse>(),
        )
    }

    fn needs(mut self, credentials: Credentials) -> Self {
        self.operation.credentials = credentials;
        self
    }
}

pub(in crate::api) fn router(peer: Peer) -> Router {
    // These are no part of the API. The first only says that a key must not be empty.
    let others = [
        ("/v1/kv/", get(kv::get).put(kv::put).delete(kv::delete)),
        ("/dashboard/{file}", get(dashboard::file)),
        // etcd also has a route for each of its single checks.
        ("/livez/serializable_read", get(probes::alive)),
        ("/readyz/serializable_read", get(probes::started)),
        ("/readyz/data_corruption", get(probes::started)),
        ("/readyz/non_learner", get(probes::started)),
        ("/readyz/linearizable_read", get(probes::ready)),
    ];
    let routes = table().map(|route| (route.operation.path, route.handler)).chain(others);
    let routes = routes.fold(Router::new(), |router, (path, methods)| router.route(path, methods));
    routes.fallback(async || no_such_route()).with_state(peer)
}

pub(in crate::api) fn no_such_route() -> ApiError {
    let message =
        "there is no such route; try /v1/kv/KEY, /v1/txn or /v1/status, or see /openapi.json";
    ApiError::new(ErrorCode::NoSuchRoute, message)
}

/// Gives a body to the router's bare answer to a wrong method.
pub(in crate::api) fn explain(response: Response) -> Response {
    let is_bare = response.status() == StatusCode::METHOD_NOT_ALLOWED;
    let Some(allowed) = is_bare.then(|| response.headers().get(header::ALLOW)).flatten() else {
        return response;
    };
    let methods = allowed.to_str().unwrap_or_default().replace(',', ", ");
    let error = ApiError::new(ErrorCode::BadMethod, format!("this route takes {methods}"));
    ([(header::ALLOW, allowed.clone())], error).into_response()
}

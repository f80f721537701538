//! Every route of the HTTP API, with its gate, its handler and its description. The router and
//! `/openapi.json` are both made from this one table.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::handler::Handler;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use bytes::Bytes;
use pulsetree_storage::catalog::Right;
use schemars::JsonSchema;

use super::error::ApiError;
use super::gate::{Gate, Guarded, Scope};
use super::openapi::{self, Body, Operation, Parameter, SPACE};
use super::parameters::*;
use super::{
    Peer, Service, accounts, cluster, kv, leases, metrics, probes, spaces, tentative, transactions,
    watch, with_json,
};
use crate::api::admission::need::Need;
use crate::api::{dashboard, etcd};
use crate::client::json::{self, Empty, Written};
use crate::client::protocol::CLUSTER_ROUTES;
use crate::{
    Deleted, ErrorCode, Lease, Page, Space, Status, Tentative, TentativePage, TentativeResponse,
    TxnResponse,
};

/// Load balancers have no credentials, etcd's clients choose by the version how to get theirs, and the
/// dashboard's own files hold no data.
const ANYBODY: Gate = Gate::Client(Need::Nothing);
const ADMITTED: Gate = Gate::Client(Need::Admission);
const MONITOR: Gate = Gate::Client(Need::Right(Right::Monitor));
const ADMINISTER: Gate = Gate::Client(Need::Right(Right::Administer));
const OPERATOR: Gate = Gate::Operator(Right::Administer);

const BYTES: Body = Body::Other("application/octet-stream");

static OPENAPI: LazyLock<Bytes> =
    LazyLock::new(|| json::encode(&openapi::describe(table().map(|route| route.operation))));

fn table() -> impl Iterator<Item = Route> {
    [
        keys(),
        interactive(),
        tentative(),
        leases(),
        accounts(),
        administration(),
        spaces(),
        monitoring(),
    ]
    .into_iter()
    .flatten()
}

fn keys() -> Vec<Route> {
    let key = "/v1/kv/{*key}";
    vec![
        route(ADMITTED, Method::GET, "/v1/kv", kv::range, "list", "Read a page of keys, in order")
            .with(&[PREFIX, LIMIT, AFTER, KEYS_ONLY, REVISION, READ, TXN]).gives::<Page>(),
        route(ADMITTED, Method::GET, key, kv::get, "get", "Read a value")
            .with(&[KEY, READ, REVISION, TXN]).answers(200, "The raw value. The ETag is its modify revision.", BYTES),
        route(ADMITTED, Method::PUT, key, kv::put, "put", "Set a key")
            .with(&[KEY, LEASE, TXN, MODE, IF_MATCH, IF_NONE_MATCH, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .reads(BYTES, true).gives::<OrBuffered<Written>>().may_be_tentative(),
        route(ADMITTED, Method::DELETE, key, kv::delete, "delete", "Delete a key")
            .with(&[KEY, TXN, MODE, IF_MATCH, IF_NONE_MATCH, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .gives::<OrBuffered<Deleted>>().may_be_tentative(),
        route(ADMITTED, Method::POST, "/v1/txn", kv::txn, "transact", "Run a transaction")
            .with(&[READ, TXN, MODE, IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE])
            .takes::<json::Txn>().gives::<OrTentative>().may_be_tentative(),
        route(ADMITTED, Method::GET, "/v1/watch", watch::watch, "watch", "Follow changes")
            .with(&[ONE_KEY, PREFIX, START, END, FROM, PREVIOUS, READ_COMMITTED, LAST_EVENT_ID])
            .answers(200, "An event for each revision, with its puts and deletes; and events named progress and error.", Body::Other("text/event-stream")),
        route(ADMITTED, Method::POST, "/v1/compact", cluster::compact, "compact", "Give up old history")
            .takes::<json::Compaction>().answers(200, "The oldest revision that can still be read.", Body::of::<json::Compaction>()),
    ]
}

fn interactive() -> Vec<Route> {
    let (all, one, commit) =
        ("/v1/transactions", "/v1/transactions/{id}", "/v1/transactions/{id}/commit");
    vec![
        route(
            ADMITTED,
            Method::POST,
            all,
            transactions::begin,
            "begin",
            "Begin an interactive transaction",
        )
        .reads(Body::of::<json::Begin>(), false)
        .gives::<json::Begun>(),
        route(
            ADMITTED,
            Method::DELETE,
            one,
            transactions::abandon,
            "abandon",
            "Abandon a transaction",
        )
        .with(&[ID])
        .gives::<Empty>(),
        route(
            ADMITTED,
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
            ADMITTED,
            Method::GET,
            all,
            tentative::list,
            "listTentative",
            "List the unsettled and aborted transactions",
        )
        .with(&[AFTER_ID, LIMIT_IDS])
        .gives::<TentativePage>(),
        route(
            ADMITTED,
            Method::GET,
            one,
            tentative::show,
            "getTentative",
            "Show a tentative transaction",
        )
        .with(&[ID])
        .gives::<Tentative>(),
        route(
            ADMITTED,
            Method::DELETE,
            one,
            tentative::dismiss,
            "dismissTentative",
            "Drop an aborted transaction",
        )
        .with(&[ID])
        .gives::<Empty>(),
        route(
            ADMITTED,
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
        route(ADMITTED, Method::GET, all, leases::list, "listLeases", "List the leases")
            .with(&[READ_COMMITTED])
            .gives::<json::Leases>(),
        route(ADMITTED, Method::POST, all, leases::grant, "grant", "Make a lease")
            .takes::<json::Grant>()
            .gives::<Lease>(),
        route(
            ADMITTED,
            Method::GET,
            one,
            leases::show,
            "getLease",
            "Tell how long a lease has left",
        )
        .with(&[ID])
        .gives::<Lease>(),
        route(
            ADMITTED,
            Method::DELETE,
            one,
            leases::revoke,
            "revoke",
            "End a lease, and delete its keys",
        )
        .with(&[ID])
        .gives::<Written>(),
        route(
            ADMITTED,
            Method::GET,
            "/v1/leases/{id}/keys",
            leases::keys,
            "leaseKeys",
            "List a lease's keys",
        )
        .with(&[ID])
        .gives::<json::LeaseKeys>(),
        route(
            ADMITTED,
            Method::POST,
            "/v1/leases/{id}/renew",
            leases::renew,
            "renew",
            "Renew a lease",
        )
        .with(&[ID])
        .gives::<Lease>(),
    ]
}

fn accounts() -> Vec<Route> {
    let (users, user, roles, role) =
        ("/v1/users", "/v1/users/{name}", "/v1/roles", "/v1/roles/{name}");
    vec![
        route(ADMINISTER, Method::GET, users, accounts::list_users, "listUsers", "List the users")
            .gives::<json::Users>(),
        route(ADMINISTER, Method::POST, users, accounts::add_user, "addUser", "Add a user")
            .takes::<json::NewUser>()
            .gives::<json::Issued>(),
        route(
            ADMINISTER,
            Method::PATCH,
            user,
            accounts::change_user,
            "changeUser",
            "Change a user",
        )
        .with(&[NAME])
        .takes::<json::Regrant>()
        .gives::<Empty>(),
        route(
            ADMINISTER,
            Method::DELETE,
            user,
            accounts::remove_user,
            "removeUser",
            "Remove a user",
        )
        .with(&[NAME])
        .gives::<Empty>(),
        route(
            ADMINISTER,
            Method::POST,
            "/v1/users/{name}/rotate",
            accounts::rotate_user,
            "rotateUser",
            "Replace a user's credential",
        )
        .with(&[NAME])
        .gives::<json::Issued>(),
        route(ADMINISTER, Method::GET, roles, accounts::list_roles, "listRoles", "List the roles")
            .gives::<json::Roles>(),
        route(ADMINISTER, Method::POST, roles, accounts::add_role, "addRole", "Add a role")
            .takes::<json::NewRole>()
            .gives::<Empty>(),
        route(
            ADMINISTER,
            Method::PATCH,
            role,
            accounts::change_role,
            "changeRole",
            "Change a role",
        )
        .with(&[NAME])
        .takes::<json::Regrant>()
        .gives::<Empty>(),
        route(
            ADMINISTER,
            Method::DELETE,
            role,
            accounts::remove_role,
            "removeRole",
            "Remove a role",
        )
        .with(&[NAME])
        .gives::<Empty>(),
        route(
            ADMITTED,
            Method::GET,
            "/v1/auth",
            accounts::identity,
            "identity",
            "Tell who the caller is",
        )
        .gives::<json::Identity>(),
        route(
            ADMINISTER,
            Method::PUT,
            "/v1/auth",
            accounts::set_enabled,
            "setUsersEnabled",
            "Enable or disable users",
        )
        .takes::<json::Enabled>()
        .gives::<Empty>(),
        route(
            ANYBODY,
            Method::POST,
            "/v1/login",
            accounts::log_in,
            "logIn",
            "Get a token for a password",
        )
        .takes::<json::Login>()
        .gives::<json::LoggedIn>(),
    ]
}

fn administration() -> Vec<Route> {
    let (peer, isolation) = ("/v1/admin/peers/{*name}", "/v1/admin/isolation");
    vec![
        route(
            OPERATOR,
            Method::GET,
            "/v1/admin/status",
            cluster::status,
            "adminStatus",
            "Show the status",
        )
        .gives::<Status>(),
        route(OPERATOR, Method::PATCH, peer, cluster::admin_peer, "changePeer", "Change a peer")
            .with(&[NAME])
            .takes::<json::PeerChange>()
            .gives::<Empty>(),
        route(
            OPERATOR,
            Method::DELETE,
            peer,
            spaces::remove_peer,
            "removePeer",
            "Start to remove a peer",
        )
        .with(&[NAME, FORCE])
        .gives::<json::Removal>(),
        route(
            OPERATOR,
            Method::PUT,
            "/v1/admin/level",
            cluster::admin_level,
            "raiseLevel",
            "Raise the level",
        )
        .takes::<json::NewLevel>()
        .gives::<Empty>(),
        route(
            Gate::ClusterToken,
            Method::PUT,
            "/v1/admin/token",
            cluster::admin_token,
            "rotateToken",
            "Replace the token",
        )
        .takes::<json::NewToken>()
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::PUT,
            isolation,
            cluster::admin_isolation,
            "setIsolation",
            "Set a prefix's isolation",
        )
        .takes::<json::Rule>()
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::DELETE,
            isolation,
            cluster::admin_unset_isolation,
            "unsetIsolation",
            "Unset a prefix's isolation",
        )
        .with(&[RULE_PREFIX])
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::PUT,
            "/v1/admin/replicas",
            cluster::admin_replicas,
            "setReplicas",
            "Set the number of copies",
        )
        .takes::<json::NewReplicas>()
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::POST,
            "/v1/admin/ca",
            cluster::admin_authority,
            "replaceCa",
            "Replace the cluster's CA",
        )
        .gives::<Empty>(),
        route(
            Gate::Operator(Right::Backup),
            Method::GET,
            "/v1/backup/settings",
            cluster::backup_settings,
            "backupSettings",
            "Give what a backup has besides keys",
        )
        .gives::<json::BackupSettings>(),
    ]
}

fn spaces() -> Vec<Route> {
    let (all, one, member) =
        ("/v1/spaces", "/v1/spaces/{space}", "/v1/spaces/{space}/members/{*name}");
    vec![
        route(
            MONITOR,
            Method::GET,
            all,
            spaces::list,
            "listSpaces",
            "List the spaces other than default",
        )
        .gives::<json::Spaces>(),
        route(OPERATOR, Method::POST, all, spaces::create, "createSpace", "Make a space")
            .takes::<json::NewSpace>()
            .gives::<Empty>(),
        route(MONITOR, Method::GET, one, spaces::show, "getSpace", "Show a space")
            .with(&[SPACE])
            .gives::<Space>(),
        route(
            OPERATOR,
            Method::DELETE,
            one,
            spaces::delete,
            "deleteSpace",
            "Delete a space, with all its keys",
        )
        .with(&[SPACE, FORCE])
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::PUT,
            member,
            spaces::add,
            "addToSpace",
            "Add a peer to a space, or change its weight there",
        )
        .with(&[SPACE, NAME])
        .reads(Body::of::<json::Seating>(), false)
        .gives::<Empty>(),
        route(
            OPERATOR,
            Method::DELETE,
            member,
            spaces::remove,
            "removeFromSpace",
            "Start to remove a peer from a space",
        )
        .with(&[SPACE, NAME])
        .gives::<Empty>(),
    ]
}

fn monitoring() -> Vec<Route> {
    let description = async || with_json(OPENAPI.clone());
    vec![
        route(
            MONITOR,
            Method::GET,
            "/v1/status",
            cluster::status,
            "status",
            "Show this peer's view of the cluster",
        )
        .gives::<Status>(),
        route(
            MONITOR,
            Method::GET,
            "/v1/ring",
            cluster::ring,
            "ring",
            "Show which peer holds which slots",
        )
        .gives::<json::Ring>(),
        route(
            MONITOR,
            Method::GET,
            "/v1/activity",
            cluster::activity,
            "activity",
            "Show the last minutes at this peer",
        )
        .gives::<json::Activity>(),
        route(
            MONITOR,
            Method::GET,
            "/metrics",
            metrics::metrics,
            "metrics",
            "Give metrics for Prometheus",
        )
        .answers(200, "The metrics.", Body::Other("text/plain")),
        route(
            ANYBODY,
            Method::GET,
            "/health",
            probes::health,
            "health",
            "Succeed only if this peer can serve",
        )
        .gives::<json::Health>(),
        route(
            ANYBODY,
            Method::GET,
            "/livez",
            probes::alive,
            "alive",
            "Succeed unless this peer is stuck",
        )
        .answers(200, "The word ok.", Body::Other("text/plain")),
        route(
            ANYBODY,
            Method::GET,
            "/readyz",
            probes::ready,
            "ready",
            "Succeed only if a read works here",
        )
        .answers(200, "The word ok.", Body::Other("text/plain")),
        route(
            ANYBODY,
            Method::GET,
            "/version",
            etcd::version,
            "etcdVersion",
            "Give the version of etcd's API",
        )
        .gives::<json::EtcdVersion>(),
        route(
            ADMITTED,
            Method::GET,
            "/openapi.json",
            description,
            "describe",
            "Give this description",
        )
        .gives::<serde_json::Map<String, serde_json::Value>>(),
        route(ANYBODY, Method::GET, "/", dashboard::file, "dashboard", "Show the dashboard")
            .answers(200, "The page.", Body::Other("text/html")),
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
    handler: MethodRouter<Arc<Service>>,
}

fn route<T: 'static>(
    gate: Gate,
    method: Method,
    path: &'static str,
    handler: impl Handler<T, Peer>,
    id: &'static str,
    summary: &'static str,
) -> Route {
    let filter = MethodFilter::try_from(method.clone()).expect("it is a standard method");
    let scope = scope(&method, path);
    let operation = Operation {
        scope,
        method,
        path,
        id,
        summary,
        parameters: &[],
        request: None,
        answers: Vec::new(),
        gate,
    };
    Route { operation, handler: on(filter, Guarded(gate, scope, handler)) }
}

fn scope(method: &Method, path: &str) -> Scope {
    let is_removal = method == Method::DELETE && path.starts_with("/v1/admin/peers");
    if path == "/" || is_removal || CLUSTER_ROUTES.iter().any(|it| path.starts_with(it)) {
        Scope::Cluster
    } else {
        Scope::AnySpace
    }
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
}

pub(in crate::api) fn router(service: Arc<Service>) -> Router {
    // These are no part of the API. The first only says that a key must not be empty.
    let others = [
        (
            "/v1/kv/",
            get(Guarded(ADMITTED, Scope::AnySpace, kv::get))
                .put(Guarded(ADMITTED, Scope::AnySpace, kv::put))
                .delete(Guarded(ADMITTED, Scope::AnySpace, kv::delete)),
        ),
        ("/dashboard/{file}", get(Guarded(ANYBODY, Scope::Cluster, dashboard::file))),
        // etcd also has a route for each of its single checks.
        ("/livez/serializable_read", get(Guarded(ANYBODY, Scope::Cluster, probes::alive))),
        ("/readyz/serializable_read", get(Guarded(ANYBODY, Scope::Cluster, probes::started))),
        ("/readyz/data_corruption", get(Guarded(ANYBODY, Scope::Cluster, probes::started))),
        ("/readyz/non_learner", get(Guarded(ANYBODY, Scope::Cluster, probes::started))),
        ("/readyz/linearizable_read", get(Guarded(ANYBODY, Scope::Cluster, probes::ready))),
    ];
    let routes = table().map(|route| (route.operation.path, route.handler)).chain(others);
    let routes = routes.fold(Router::new(), |router, (path, methods)| router.route(path, methods));
    routes
        .fallback(Guarded(ADMITTED, Scope::AnySpace, async || no_such_route()))
        .with_state(service)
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

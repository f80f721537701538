//! Which handler each path and method has. `openapi.json` describes the same.

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, delete, get, patch, post, put};

use super::error::ApiError;
use super::{Peer, cluster, kv, leases, metrics, tentative, transactions, watch, with_json};
use crate::api::{dashboard, etcd};

const OPENAPI: &str = include_str!("openapi.json");

fn table() -> Vec<(&'static str, MethodRouter<Peer>)> {
    vec![
        ("/v1/kv", get(kv::range)),
        ("/v1/kv/{*key}", key()),
        ("/v1/txn", post(kv::txn)),
        ("/v1/transactions", post(transactions::begin)),
        ("/v1/transactions/{id}", delete(transactions::abandon)),
        ("/v1/transactions/{id}/commit", post(transactions::commit)),
        ("/v1/tentative", get(tentative::list)),
        ("/v1/tentative/{id}", get(tentative::show).delete(tentative::dismiss)),
        ("/v1/tentative/{id}/retry", post(tentative::retry)),
        ("/v1/watch", get(watch::watch)),
        ("/v1/leases", get(leases::list).post(leases::grant)),
        ("/v1/leases/{id}", get(leases::show).delete(leases::revoke)),
        ("/v1/leases/{id}/keys", get(leases::keys)),
        ("/v1/leases/{id}/renew", post(leases::renew)),
        ("/v1/compact", post(cluster::compact)),
        ("/v1/status", get(cluster::status)),
        ("/v1/ring", get(cluster::ring)),
        ("/v1/admin/status", get(cluster::admin_status)),
        ("/v1/admin/peers/{*name}", patch(cluster::admin_peer).delete(cluster::admin_peer)),
        ("/v1/admin/level", put(cluster::admin_level)),
        ("/v1/admin/token", put(cluster::admin_token)),
        (
            "/v1/admin/isolation",
            put(cluster::admin_isolation).delete(cluster::admin_unset_isolation),
        ),
        ("/metrics", get(metrics::metrics)),
        ("/health", get(cluster::health)),
        ("/version", get(etcd::version)),
        ("/openapi.json", get(async || with_json(OPENAPI.into()))),
        ("/", get(dashboard::file)),
    ]
}

fn key() -> MethodRouter<Peer> {
    get(kv::get).put(kv::put).delete(kv::delete)
}

pub(in crate::api) fn router(peer: Peer) -> Router {
    // No part of the API: the first only says that a key must not be empty.
    let others = [("/v1/kv/", key()), ("/dashboard/{file}", get(dashboard::file))];
    let routes = table().into_iter().chain(others);
    let routes = routes.fold(Router::new(), |router, (path, methods)| router.route(path, methods));
    routes.fallback(async || no_such_route()).with_state(peer)
}

pub(in crate::api) fn no_such_route() -> ApiError {
    let message =
        "there is no such route; try /v1/kv/KEY, /v1/txn or /v1/status, or see /openapi.json";
    ApiError::new(StatusCode::NOT_FOUND, "no_such_route", message)
}

/// Gives a body to the router's bare answer to a wrong method.
pub(in crate::api) fn explain(response: Response) -> Response {
    let is_bare = response.status() == StatusCode::METHOD_NOT_ALLOWED;
    let Some(allowed) = is_bare.then(|| response.headers().get(header::ALLOW)).flatten() else {
        return response;
    };
    let methods = allowed.to_str().unwrap_or_default().replace(',', ", ");
    let error =
        ApiError::new(response.status(), "bad_method", format!("this route takes {methods}"));
    ([(header::ALLOW, allowed.clone())], error).into_response()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// `tests/peers/openapi.rs` compares the methods, parameters and answers of each.
    #[test]
    fn the_description_has_exactly_these_paths() {
        let description: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let described: BTreeSet<_> =
            description["paths"].as_object().unwrap().keys().cloned().collect();
        assert_eq!(described, table().into_iter().map(|(path, _)| path.replace('*', "")).collect());
    }
}

//! The dashboard's files, as they are written. The page gets all its data from the public API.

use axum::http::{Uri, header};
use axum::response::{IntoResponse, Response};

use crate::api::http::error::ApiError;
use crate::api::http::routes::no_such_route;

/// Nothing from elsewhere, nothing inline, and no way for a script to make markup of a string.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The type and the content.
fn find(path: &str) -> Option<(&'static str, &'static str)> {
    if path == "/" {
        return Some(("text/html; charset=utf-8", include_str!("index.html")));
    }
    Some(match path.strip_prefix("/dashboard/")? {
        "style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "access.js" => (SCRIPT, include_str!("access.js")),
        "api.js" => (SCRIPT, include_str!("api.js")),
        "bytes.js" => (SCRIPT, include_str!("bytes.js")),
        "cluster.js" => (SCRIPT, include_str!("cluster.js")),
        "dom.js" => (SCRIPT, include_str!("dom.js")),
        "editor.js" => (SCRIPT, include_str!("editor.js")),
        "events.js" => (SCRIPT, include_str!("events.js")),
        "folders.js" => (SCRIPT, include_str!("folders.js")),
        "format.js" => (SCRIPT, include_str!("format.js")),
        "history.js" => (SCRIPT, include_str!("history.js")),
        "key.js" => (SCRIPT, include_str!("key.js")),
        "keys.js" => (SCRIPT, include_str!("keys.js")),
        "leases.js" => (SCRIPT, include_str!("leases.js")),
        "locks.js" => (SCRIPT, include_str!("locks.js")),
        "main.js" => (SCRIPT, include_str!("main.js")),
        "notation.js" => (SCRIPT, include_str!("notation.js")),
        "peers.js" => (SCRIPT, include_str!("peers.js")),
        "place.js" => (SCRIPT, include_str!("place.js")),
        "ring.js" => (SCRIPT, include_str!("ring.js")),
        "session.js" => (SCRIPT, include_str!("session.js")),
        "spaces.js" => (SCRIPT, include_str!("spaces.js")),
        "standing.js" => (SCRIPT, include_str!("standing.js")),
        "store.js" => (SCRIPT, include_str!("store.js")),
        "summary.js" => (SCRIPT, include_str!("summary.js")),
        "tentative.js" => (SCRIPT, include_str!("tentative.js")),
        "traffic.js" => (SCRIPT, include_str!("traffic.js")),
        "tree.js" => (SCRIPT, include_str!("tree.js")),
        _ => return None,
    })
}

pub(super) async fn file(uri: Uri) -> Result<Response, ApiError> {
    let (kind, content) = find(uri.path()).ok_or_else(no_such_route)?;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, content).into_response())
}

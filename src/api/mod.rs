//! The client port, on which a peer serves its HTTP API, etcd's API and the dashboard.
//!
//! `server` accepts connections, asks `admission` who is calling, and passes each request to `http`
//! or to `etcd`. Both turn it into the one transaction model, and ask the core through a [`Handle`].

mod admission;
mod body;
mod dashboard;
pub(crate) mod etcd;
mod http;
mod server;

use std::sync::{Arc, OnceLock};

use crate::node::Handle;
pub(crate) use admission::access::{Access, Settings, TlsFiles};
pub(crate) use server::{BindError, HostName, Listener, bind};

pub(crate) async fn serve(
    listener: Listener,
    handle: Arc<OnceLock<Handle>>,
    member_urls: etcd::MemberUrls,
) {
    let etcd = etcd::Etcd::new(handle.clone(), member_urls);
    let peer = http::Peer::new(handle, listener.access.clone());
    let routes = http::routes::router(peer.clone());
    tokio::join!(server::run(listener, routes, etcd), peer.tend_sessions());
}

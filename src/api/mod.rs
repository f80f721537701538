//! The client port, on which a peer serves its HTTP API, etcd's API and the dashboard.
//!
//! `server` accepts connections, asks `admission` who is calling, and passes each request to `http`
//! or to `etcd`. Both turn it into the one transaction model, and ask the core through a
//! [`Handle`] that acts for that caller. A request for a space that this peer is not in goes on to a peer that is.

mod admission;
mod body;
mod dashboard;
pub(crate) mod etcd;
mod http;
mod server;

use std::sync::Arc;

use crate::node::{Handle, Spaces};
pub(crate) use admission::access::{Access, Settings, Tls};
pub(crate) use admission::local::LOCAL_CREDENTIAL;
pub(crate) use admission::secrets::own_certificate;
pub(crate) use server::{BindError, HostName, Listener, bind};

pub(crate) async fn serve(listener: Listener, member_urls: etcd::MemberUrls) {
    let etcd = etcd::Etcd::new(listener.access.clone(), member_urls);
    let service = http::Service::new(listener.access.clone());
    let routes = http::routes::router(service.clone());
    tokio::join!(server::run(listener, routes, etcd), service.tend_sessions());
}

/// Lets requests through to the peer, which has joined, and then looks after its certificate. `names`
/// are those that the operator has given for it.
pub(crate) async fn attach(access: &Access, handle: Handle, spaces: Arc<Spaces>, names: &[String]) {
    access.spaces.get_or_init(|| spaces);
    let handle = access.handle.get_or_init(|| handle);
    if access.is_encrypted() {
        admission::authority::tend_certificate(access, handle, names).await;
    }
}

//! Spaces: keyspaces with logs of their own, each on some of the cluster's peers.

use std::sync::Arc;

use hyper::Method;
use serde::{Deserialize, Serialize};

use super::transport::{Call, Effect};
use super::{Client, Error, Problem, json};

/// A space, as the nearest of its peers sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Space {
    /// Its name, which is unique in the cluster.
    pub name: String,
    /// A space that is made anew under the same name, or is recovered, gets another id.
    pub id: String,
    /// The names of its peers, including those that are joining or leaving it.
    pub peers: Vec<String>,
    /// Whether a majority of it can be reached from the peer that was asked.
    pub primary: bool,
    /// The name of the peer that orders its writes.
    pub root: Option<String>,
    /// The revision of its last write.
    pub revision: u64,
    /// How many more of its peers can fail, whichever they are, with all its keys still served.
    pub failures_tolerated: u64,
    /// Whether peers are joining or leaving it, or its keys are moving.
    pub rebalancing: bool,
    /// What is wrong or worth knowing, the worst first.
    pub problems: Vec<Problem>,
}

/// One peer's part in a space.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct LocalSpace {
    /// The space's name.
    pub name: String,
    /// Whether the peer is in the space's primary component.
    pub primary: bool,
    /// Whether it is the space's root.
    pub root: bool,
    /// The revision of the last write that it has delivered there.
    pub revision: u64,
    /// What its files of the space take.
    pub disk_taken_bytes: u64,
    /// Why it has stopped its part, if it has.
    pub failure: Option<String>,
}

impl Client {
    /// A client for the keys, leases and status of another space, which shares this one's connections. Any peer answers for
    /// any space. Users and roles belong to the whole cluster, and stay the same.
    ///
    /// ```no_run
    /// # async fn example(client: pulsetree::Client) -> Result<(), pulsetree::Error> {
    /// client.space("north").put("till/1", "open").await?;
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn space(&self, name: impl AsRef<str>) -> Self {
        Self { transport: Arc::new(self.transport.in_space(name.as_ref())), ..self.clone() }
    }

    /// All the spaces but `default`, in the order of their names. This needs the right to monitor.
    pub async fn spaces(&self) -> Result<Vec<Space>, Error> {
        let json::Spaces { spaces } =
            self.call(Call::new(Method::GET, "/v1/spaces".to_owned(), Effect::None)).await?;
        Ok(spaces)
    }
}

//! `pulsetree compact` and `pulsetree level`.

use std::num::NonZeroU32;

use clap::Args;
use serde_json::json;

use super::admin::Admin;
use super::{Exit, Failure, Target};

#[derive(Args)]
pub(super) struct Compact {
    /// The oldest revision to keep readable [default: the latest]
    revision: Option<u64>,
    #[command(flatten)]
    target: Target,
}

impl Compact {
    pub async fn run(self) -> Result<Exit, Failure> {
        let revision = self.target.client()?.compact(self.revision).await?;
        let line = || format!("the oldest revision that can be read is {revision}");
        self.target.report(&json!({ "revision": revision }), line)?;
        Ok(Exit::Done)
    }
}

#[derive(Args)]
pub(super) struct Level {
    /// The level that the cluster must have
    level: NonZeroU32,
    #[command(flatten)]
    admin: Admin,
}

impl Level {
    pub async fn run(self) -> Result<Exit, Failure> {
        let (client, token, status) = self.admin.connect().await?;
        client.raise_level(&token, self.level).await?;
        let level = status.level.max(self.level.get());
        self.admin
            .target
            .report(&json!({ "level": level }), || format!("the cluster is at level {level}"))?;
        Ok(Exit::Done)
    }
}

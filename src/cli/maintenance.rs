//! `pulsetree compact`, `level` and `replicas`.

use std::num::NonZeroU32;

use clap::Args;
use pulsetree_storage::catalog::Replicas;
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
        let (operator, status) = self.admin.connect().await?;
        operator.raise_level(self.level).await?;
        let level = status.level.max(self.level.get());
        self.admin
            .target
            .report(&json!({ "level": level }), || format!("the cluster is at level {level}"))?;
        Ok(Exit::Done)
    }
}

#[derive(Args)]
pub(super) struct SetReplicas {
    /// The copies are made, or dropped, while the cluster goes on serving
    #[arg(value_name = "N|all", value_parser = super::start::replicas)]
    replicas: Replicas,
    #[command(flatten)]
    admin: Admin,
}

impl SetReplicas {
    pub async fn run(self) -> Result<Exit, Failure> {
        let count = match self.replicas {
            Replicas::Count(count) => Some(count),
            Replicas::All => None,
        };
        self.admin.operator()?.set_replicas(count).await?;
        let copies = count.map_or("all".to_owned(), |it| it.to_string());
        self.admin.target.report(&json!({ "replicas": count }), || {
            format!("replicas {copies}; `pulsetree status` shows the keys moving")
        })?;
        Ok(Exit::Done)
    }
}

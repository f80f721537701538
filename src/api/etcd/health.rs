//! gRPC's health service. As with etcd, a peer counts as serving even without a majority, because it
//! still answers serializable reads.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::call::Source;
use super::proto::health_check_response::ServingStatus;
use super::proto::{HealthCheckRequest, HealthCheckResponse};
use super::status::{Code, Status};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Only the server as a whole has a health. Its name is empty.
async fn look(node: &Node, service: &str) -> ServingStatus {
    if !service.is_empty() {
        ServingStatus::ServiceUnknown
    } else if node.handle.status().await.is_ok_and(|status| !status.disk_stalled) {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    }
}

pub(super) async fn check(
    node: Arc<Node>,
    request: HealthCheckRequest,
) -> Result<HealthCheckResponse, Status> {
    match look(&node, &request.service).await {
        ServingStatus::ServiceUnknown => Err(Status::new(Code::NotFound, "unknown service")),
        status => Ok(HealthCheckResponse { status: status.into() }),
    }
}

/// Tells the health at once, and then each change.
pub(super) struct HealthWatch {
    node: Arc<Node>,
    service: String,
    told: Option<ServingStatus>,
}

impl HealthWatch {
    pub async fn open(node: Arc<Node>, request: HealthCheckRequest) -> Result<Self, Status> {
        Ok(Self { node, service: request.service, told: None })
    }
}

impl Source for HealthWatch {
    type Item = HealthCheckResponse;

    async fn next(&mut self) -> Result<Option<HealthCheckResponse>, Status> {
        loop {
            let status = look(&self.node, &self.service).await;
            if self.told.replace(status) != Some(status) {
                return Ok(Some(HealthCheckResponse { status: status.into() }));
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}

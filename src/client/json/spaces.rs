//! The JSON for spaces.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use super::present;
use crate::Space;

/// It takes either a `zone` or `peers`. `replicas` is 3 if it is left out, and `null` means a copy on every peer.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewSpace {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peers: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub replicas: Option<Option<NonZeroU16>>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Seating {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Spaces {
    pub spaces: Vec<Space>,
}

/// With `force`, `endangered` names the spaces that have not consented.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Removal {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub endangered: Vec<String>,
}

//! What neighbours say to each other about tentative transactions.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulsetree_base::tentative::Author;
use serde::{Deserialize, Serialize};

use super::copy::{Extent, Replay};
use super::record::Tentative;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Have(Box<Summary>),
    /// The offer repeats this number. The numbers count up from that of the run's author.
    Pull(u64, Box<Summary>),
    Offer(u64, Box<Offer>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// A version vector. Whatever it does not hold below these has been settled.
    pub(super) highest: BTreeMap<Author, u64>,
    /// Its copies of the outcomes and of the mirror, unless it is in the primary component.
    pub(super) extents: Option<[Extent; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// They come in the backlog's order, so that none comes without those that it read from.
    pub(super) tentatives: Vec<Arc<Tentative>>,
    pub(super) replays: [Option<Replay>; 2],
}

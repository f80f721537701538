use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use serde::{Deserialize, Serialize};

use super::{Advert, DiskMark};

/// What travels on a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame<M> {
    /// The first frame after the padding: what the sender last knew of the receiver.
    Greeting {
        known: Option<DiskMark>,
        sent_at: Time,
    },
    /// Goes ahead of any data that depends on the writes it counts.
    DiskMark(DiskMark),
    Beat(Beat),
    Advert(Arc<Advert>),
    Data {
        from: MemberId,
        to: MemberId,
        hops: u8,
        message: M,
    },
}

const HOPS_MAX: u8 = 32;

impl<M> Frame<M> {
    /// The data frame as the next hop gets it, unless it has gone round in circles.
    pub fn relayed(self) -> Option<Self> {
        match self {
            Self::Data { from, to, hops, message } if hops < HOPS_MAX => {
                Some(Self::Data { from, to, hops: hops + 1, message })
            }
            _ => None,
        }
    }
}

/// A heartbeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beat {
    pub(super) sent_at: Time,
    pub(super) echo: Option<Echo>,
    /// Covers the sender's adverts, so that a lost one is noticed.
    pub(super) digest: u64,
    /// Whether the sender has a use for the link.
    pub(super) is_needed: bool,
    /// Whether it is sending so much that its links may have queues.
    pub(super) is_busy: bool,
}

/// The receiver's last greeting or heartbeat, and how long ago that arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Echo {
    pub sent_at: Time,
    pub held: Duration,
}

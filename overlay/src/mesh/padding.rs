//! Testing a new link with packets of full size.
//!
//! Some paths drop large packets and tell nobody. A connection over one is made, carries
//! heartbeats, and sticks for good at the first large frame. So every link opens with padding, as
//! hellos do in IS-IS. The greeting is behind it in the stream, and over such a path never arrives.
//!
//! The padding is an advert about the receiver itself, which every version of the peer ignores.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId};

use super::{Advert, Frame, Rank, Version};
use crate::Contact;

/// More than an Ethernet packet holds, and little enough for many links to share a thin line.
const PADDING: &[u8] = &[0; 2048];

impl<M> Frame<M> {
    pub(super) fn padding(receiver: MemberId) -> Self {
        Self::Advert(Arc::new(Advert {
            member: receiver,
            version: Version { incarnation: Incarnation(0), sequence: 0 },
            contact: Contact { key: Bytes::from_static(PADDING), ..Contact::default() },
            rank: Rank::Follower,
            is_lame: false,
            lag: Duration::ZERO,
            links: Vec::new(),
            tree: Vec::new(),
        }))
    }

    pub(super) fn is_padding(&self) -> bool {
        matches!(self, Self::Advert(advert) if advert.contact.key == PADDING)
    }
}

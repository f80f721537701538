//! What peers send each other through their tunnels, on behalf of spaces.

use bytes::Bytes;
use pulsetree_base::MemberId;
use pulsetree_storage::catalog::SpaceId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Parcel {
    /// For the link between two members of a space.
    Link(SpaceId, Envelope),
    /// A numbered question to the peer's member of a space.
    Question(u64, SpaceId, Bytes),
    Answer(u64, Bytes),
    /// For a stream of bytes, which carries clients' requests.
    Pipe(PipeId, PipeSignal),
}

/// It names both ends by their member numbers in the space. So what was meant for one admission of a peer never reaches a
/// later one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    pub from: MemberId,
    pub to: MemberId,
    pub signal: LinkSignal,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LinkSignal {
    Open,
    Opened,
    Close,
    /// The space has removed the receiver.
    Removed,
    /// Whole frames of the space's mesh, one after another.
    Frames(Bytes),
}

impl Envelope {
    /// The answer of a peer that does not have the member which this is for.
    pub fn bounce(&self) -> Option<Self> {
        matches!(self.signal, LinkSignal::Opened | LinkSignal::Frames(_)).then_some(Self {
            from: self.to,
            to: self.from,
            signal: LinkSignal::Close,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PipeId {
    pub opener: MemberId,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PipeSignal {
    Open,
    Bytes(Bytes),
    /// The receiver may send so many more bytes.
    Credit(u32),
    Close,
}

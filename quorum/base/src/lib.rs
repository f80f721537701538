//! What every crate of pulsetree shares: the ids of members and of [`tentative`] transactions, the monotonic [`Time`], and
//! the binary [`codec`]. This crate holds no protocol.

pub mod codec;
mod member;
pub mod tentative;
mod time;

pub use member::{Incarnation, MemberId, MemberSet};
pub use time::Time;

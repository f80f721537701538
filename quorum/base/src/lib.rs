//! What every crate of pulsetree shares: the numbers that name members, the monotonic [`Time`], and
//! the binary [`codec`]. This crate holds no protocol.

pub mod codec;
mod member;
mod time;

pub use member::{Incarnation, MemberId, MemberSet};
pub use time::Time;

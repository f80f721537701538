//! Who counts, and how much: weighted majorities and Paxos Commit.
//!
//! **Majorities.** Each voter has a [`Weight`]. A set of members is a majority of some [`Voters`]
//! when it holds more than half their weight, so any two majorities share a member. The component
//! of the network that holds one is the *primary component*. With weights, adding even one voter
//! can make two disjoint majorities, so the voters change only through a joint [`Configuration`],
//! which needs a majority of the old voters and one of the new.
//!
//! Tallies take sets of members, never sums of weights: a vote that arrives twice counts once.
//!
//! **Paxos Commit** is in [`commit`].

pub mod commit;
mod majority;

pub use majority::{Configuration, Voters, Weight};

//! Small models, explored exhaustively. Each is also run with one rule taken out, and must then
//! yield a counterexample, which shows that the model is large enough to need the rule.

mod commit;
mod epochs;
mod reads;

use std::fmt::Debug;
use std::hash::Hash;

use stateright::{Checker, Model};

/// Every `always` property holds in every state, and every `sometimes` property in some.
fn verify<M: Model + Send + Sync + 'static>(model: M)
where
    M::State: Debug + Hash + PartialEq + Clone + Send + Sync,
    M::Action: Debug + Clone + PartialEq,
{
    let checker = model.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

fn refute<M: Model + Send + Sync + 'static>(model: M, property: &'static str)
where
    M::State: Debug + Hash + PartialEq + Clone + Send + Sync,
    M::Action: Debug + Clone + PartialEq,
{
    let found = stateright::HasDiscoveries::AnyOf([property].into());
    model.checker().finish_when(found).spawn_bfs().join().assert_any_discovery(property);
}

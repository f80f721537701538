//! Letting the layer above choose how the origins' actions alternate within a pulse.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::pulse::Batch;

/// A function that is shown each origin's actions for the next pulse. It may return the index of the
/// origin of each next action, and how many aborts that order spares. It cannot reorder the actions
/// of one origin.
pub type Interleaving = fn(&[Vec<&Bytes>]) -> Option<(Vec<usize>, u64)>;

pub(crate) struct Interleaver {
    pub interleaving: Interleaving,
    /// The sum of the counts that the interleaving has returned.
    pub spared: u64,
}

impl Default for Interleaver {
    fn default() -> Self {
        Self { interleaving: |_| None, spared: 0 }
    }
}

impl Interleaver {
    pub fn arrange(&mut self, batches: Vec<Batch>) -> Vec<Batch> {
        let (mut origins, mut sequences) = (Vec::new(), Vec::<Vec<&Batch>>::new());
        for batch in &batches {
            match origins.iter().position(|&origin| origin == batch.origin) {
                Some(sequence) => sequences[sequence].push(batch),
                None => {
                    origins.push(batch.origin);
                    sequences.push(vec![batch]);
                }
            }
        }
        if sequences.len() < 2 {
            return batches;
        }
        let actions: Vec<_> = sequences
            .iter()
            .map(|sequence| sequence.iter().flat_map(|it| &it.actions).collect())
            .collect();
        let Some((turns, count)) = (self.interleaving)(&actions) else { return batches };
        self.spared += count;
        let mut rest: Vec<VecDeque<_>> = sequences
            .iter()
            .map(|sequence| sequence.iter().flat_map(|it| singles(it)).collect())
            .collect();
        let chosen: Vec<_> =
            turns.into_iter().filter_map(|sequence| rest.get_mut(sequence)?.pop_front()).collect();
        chosen.into_iter().chain(rest.into_iter().flatten()).collect()
    }
}

/// Splits a batch into one for each action.
fn singles(batch: &Batch) -> impl Iterator<Item = Batch> + '_ {
    let tickets = std::iter::successors(Some(batch.first), |ticket| Some(ticket.next()));
    tickets.zip(&batch.actions).map(|(first, action)| Batch {
        first,
        actions: vec![action.clone()],
        ..*batch
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn no_interleaving_can_lose_or_reorder_the_actions_of_an_origin() {
        let mut interleaver =
            Interleaver { interleaving: |_| Some((vec![0, 1, 1, 9], 1)), spared: 0 };
        let arranged = interleaver.arrange(vec![batch(A, 0, &["a", "b"]), batch(B, 4, &["c"])]);
        assert_eq!(arranged, [batch(A, 0, &["a"]), batch(B, 4, &["c"]), batch(A, 1, &["b"])]);
    }
}

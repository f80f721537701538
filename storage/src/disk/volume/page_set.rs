//! A set of page numbers, as a bitmap.

use std::ops::Range;

const WORD_BITS: u64 = u64::BITS as u64;

#[derive(Debug, Default)]
pub(super) struct PageSet(Vec<u64>);

impl PageSet {
    pub fn len(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    pub fn contains(&self, page: u64) -> bool {
        self.0.get((page / WORD_BITS) as usize).is_some_and(|it| it >> (page % WORD_BITS) & 1 == 1)
    }

    pub fn insert(&mut self, pages: Range<u64>) {
        self.0.resize(self.0.len().max(pages.end.div_ceil(WORD_BITS) as usize), 0);
        for (index, mask) in masks(pages) {
            self.0[index] |= mask;
        }
    }

    pub fn remove(&mut self, pages: Range<u64>) {
        let end = pages.end.min(self.0.len() as u64 * WORD_BITS);
        for (index, mask) in masks(pages.start..end) {
            self.0[index] &= !mask;
        }
    }

    pub fn intersect(&mut self, other: &Self) {
        self.0.truncate(other.0.len());
        for (word, theirs) in self.0.iter_mut().zip(&other.0) {
            *word &= theirs;
        }
    }

    pub fn subtract(&mut self, other: &Self) {
        for (word, theirs) in self.0.iter_mut().zip(&other.0) {
            *word &= !theirs;
        }
    }

    /// The first run of consecutive pages, cut to `pages_max`. The set has none below `from`.
    pub fn first_run(&self, from: u64, pages_max: u64) -> Option<Range<u64>> {
        let mut words = self.0.iter().enumerate().skip((from / WORD_BITS) as usize);
        let (index, word) = words.find(|(_, word)| **word != 0)?;
        let start = index as u64 * WORD_BITS + u64::from(word.trailing_zeros());
        let count = (start..start + pages_max).take_while(|&page| self.contains(page)).count();
        Some(start..start + count as u64)
    }
}

/// Each word that `pages` touches, with their bits in it.
fn masks(pages: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    let words = pages.start / WORD_BITS..pages.end.div_ceil(WORD_BITS);
    words.map(move |index| {
        let below = |page: u64| match page.saturating_sub(index * WORD_BITS) {
            count @ ..WORD_BITS => (1 << count) - 1,
            _ => u64::MAX,
        };
        (index as usize, below(pages.end) & !below(pages.start))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(0);
        let (mut set, mut model) = (PageSet::default(), BTreeSet::new());
        for _ in 0..2000 {
            let start = rng.u64(..400);
            let pages = start..start + rng.u64(..140);
            if rng.bool() {
                set.insert(pages.clone());
                model.extend(pages);
            } else {
                set.remove(pages.clone());
                model.retain(|page| !pages.contains(page));
            }
            assert!((0..600).all(|page| set.contains(page) == model.contains(&page)));
            assert_eq!(set.len(), model.len() as u64);
            let run = model.first().map(|&first| {
                first..(first..first + 70).find(|page| !model.contains(page)).unwrap_or(first + 70)
            });
            assert_eq!(set.first_run(0, 70), run);
        }
    }
}

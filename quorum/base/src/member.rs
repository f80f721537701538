use std::fmt;

use serde::{Deserialize, Serialize};

/// A member's number, given by the log when it joins and never given again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub u16);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.0)
    }
}

/// How often a member has started. It is stored before the member says anything.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Incarnation(pub u64);

/// A bitmap of members. The last word is never zero, so equal sets have equal bytes.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u64>")]
pub struct MemberSet(Vec<u64>);

impl MemberSet {
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns whether the member is new to the set.
    pub fn insert(&mut self, member: MemberId) -> bool {
        let (word, bit) = locate(member);
        if self.0.len() <= word {
            self.0.resize(word + 1, 0);
        }
        let new = self.0[word] & bit == 0;
        self.0[word] |= bit;
        new
    }

    pub fn contains(&self, member: MemberId) -> bool {
        let (word, bit) = locate(member);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The members in rising order.
    pub fn iter(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)))
                .take_while(|&rest| rest != 0)
                .map(move |rest| MemberId(index as u16 * 64 + rest.trailing_zeros() as u16))
        })
    }
}

fn locate(member: MemberId) -> (usize, u64) {
    (usize::from(member.0 / 64), 1 << (member.0 % 64))
}

impl TryFrom<Vec<u64>> for MemberSet {
    type Error = &'static str;

    fn try_from(words: Vec<u64>) -> Result<Self, Self::Error> {
        let words_max = locate(MemberId(u16::MAX)).0 + 1;
        if words.len() > words_max || words.last() == Some(&0) {
            return Err("malformed set of members");
        }
        Ok(Self(words))
    }
}

impl Extend<MemberId> for MemberSet {
    fn extend<I: IntoIterator<Item = MemberId>>(&mut self, members: I) {
        for member in members {
            self.insert(member);
        }
    }
}

impl FromIterator<MemberId> for MemberSet {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Self {
        let mut set = Self::new();
        set.extend(members);
        set
    }
}

impl fmt::Debug for MemberSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|member| member.0)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn members_come_back_once_and_in_order() {
        let set: MemberSet = [u16::MAX, 64, 0, 63, 64].map(MemberId).into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 63, 64, u16::MAX].map(MemberId));
        assert_eq!(codec::decode::<MemberSet>(&codec::encode(&set)).unwrap(), set);
    }

    #[test]
    fn a_bitmap_beyond_the_last_member_is_refused() {
        assert!(codec::decode::<MemberSet>(&codec::encode(&vec![1_u64; 1025])).is_err());
    }
}

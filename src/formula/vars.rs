//! Variables and sets of them.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use crate::quadtree::ones;

/// A query variable, below [`MAX_VARS`].
pub type Var = usize;

/// The most variables in one operator.
pub const MAX_VARS: usize = 512;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct VarSet([u64; MAX_VARS / 64]);

impl VarSet {
    pub const EMPTY: Self = Self([0; _]);

    pub fn single(var: Var) -> Self {
        Self::of(&[var])
    }

    pub fn of(vars: &[Var]) -> Self {
        vars.iter().copied().collect()
    }

    pub fn len(self) -> usize {
        self.0
            .iter()
            .filter(|&&word| word != 0)
            .map(|word| word.count_ones() as usize)
            .sum()
    }

    pub fn is_empty(self) -> bool {
        self.0.iter().fold(0, |all, word| all | word) == 0
    }

    pub fn contains(self, var: Var) -> bool {
        self.0[var / 64] >> (var % 64) & 1 == 1
    }

    pub fn within(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    pub fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub fn iter(self) -> impl Iterator<Item = Var> + Clone {
        (0..self.0.len())
            .flat_map(move |word| ones(self.0[word]).map(move |bit| 64 * word + bit as Var))
    }

    /// The connected parts of this set, where each of `edges` links its members, by least member.
    pub fn components(self, edges: &[Self]) -> Vec<Self> {
        let (mut parts, mut linked): (Vec<Self>, _) = (Vec::new(), Self::EMPTY);
        for edge in edges
            .iter()
            .map(|&edge| edge & self)
            .filter(|edge| !edge.is_empty())
        {
            let merged = parts
                .extract_if(.., |part| part.meets(edge))
                .fold(edge, BitOr::bitor);
            parts.push(merged);
            linked |= edge;
        }
        parts.extend((self - linked).iter().map(Self::single));
        parts.sort_by_key(|part| part.iter().next());
        parts
    }

    /// The variables outside this set that share an edge with it.
    pub fn neighbours(self, edges: &[Self]) -> Self {
        edges
            .iter()
            .filter(|edge| edge.meets(self))
            .fold(Self::EMPTY, |all, &edge| all | edge)
            - self
    }

    fn combine(self, other: Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| {
            words(self.0[word], other.0[word])
        }))
    }
}

impl fmt::Debug for VarSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl FromIterator<Var> for VarSet {
    fn from_iter<I: IntoIterator<Item = Var>>(vars: I) -> Self {
        let mut set = Self::EMPTY;
        vars.into_iter()
            .for_each(|var| set.0[var / 64] |= 1 << (var % 64));
        set
    }
}

impl BitOr for VarSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }
}

impl BitOrAssign for VarSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for VarSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }
}

impl Sub for VarSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }
}

/// The variables that two or more of `sets` have.
pub fn shared_vars(sets: impl Iterator<Item = VarSet>) -> VarSet {
    let mut seen = VarSet::EMPTY;
    let mut shared = VarSet::EMPTY;
    for vars in sets {
        shared |= seen & vars;
        seen |= vars;
    }
    shared
}

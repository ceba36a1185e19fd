//! Variables and sets of them.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A query variable, below [`MAX_VARS`].
pub type Var = usize;

/// The most variables in one operator.
pub const MAX_VARS: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VarSet(u64);

impl VarSet {
    pub const EMPTY: Self = Self(0);

    pub fn single(var: Var) -> Self {
        Self(1 << var)
    }

    pub fn of(vars: &[Var]) -> Self {
        vars.iter().copied().collect()
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, var: Var) -> bool {
        self.0 >> var & 1 == 1
    }

    pub fn within(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    pub fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub fn iter(self) -> impl Iterator<Item = Var> + Clone {
        super::bitset::ones(self.0).map(|bit| bit as Var)
    }

    /// The connected parts of this set, where each of `edges` links its members.
    pub fn components(self, edges: &[Self]) -> Vec<Self> {
        let (mut rest, mut parts) = (self, Vec::new());
        while let Some(seed) = rest.iter().next() {
            let mut part = Self::single(seed);
            loop {
                let grown = part | (part.neighbours(edges) & self);
                if grown == part {
                    break;
                }
                part = grown;
            }
            parts.push(part);
            rest = rest - part;
        }
        parts
    }

    /// The variables outside this set that share an edge with it.
    pub fn neighbours(self, edges: &[Self]) -> Self {
        edges.iter().filter(|edge| edge.meets(self)).fold(Self::EMPTY, |all, &edge| all | edge) - self
    }
}

impl FromIterator<Var> for VarSet {
    fn from_iter<I: IntoIterator<Item = Var>>(vars: I) -> Self {
        vars.into_iter().fold(Self::EMPTY, |all, var| all | Self::single(var))
    }
}

impl BitOr for VarSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for VarSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for VarSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for VarSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

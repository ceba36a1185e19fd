//! Comparing coordinates, and intervals of them.

use std::fmt;

/// How a cell lies against a set. These are also the paper's values 0, ½ and 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    Outside,
    Partial,
    Inside,
}

/// A comparison between two coordinates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    GreaterOrEqual,
    Greater,
}

impl Comparison {
    #[inline]
    pub fn holds(self, left: u32, right: u32) -> bool {
        match self {
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::GreaterOrEqual => left >= right,
            Self::Greater => left > right,
        }
    }

    /// The same comparison with its sides exchanged.
    pub fn swapped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Greater => Self::Less,
            Self::Equal | Self::NotEqual => self,
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::GreaterOrEqual => Self::Less,
            Self::Greater => Self::LessOrEqual,
        }
    }

    /// Whether it holds for none, some or all pairs from two inclusive intervals.
    #[inline]
    pub fn overlap(self, left: [u32; 2], right: [u32; 2]) -> Overlap {
        let possible = |comparison: Self| match comparison {
            Self::Less | Self::LessOrEqual => comparison.holds(left[0], right[1]),
            Self::Greater | Self::GreaterOrEqual => comparison.holds(left[1], right[0]),
            Self::Equal => left[0] <= right[1] && right[0] <= left[1],
            Self::NotEqual => left[0] != right[1] || left[1] != right[0],
        };
        match (possible(self), possible(self.negated())) {
            (false, _) => Overlap::Outside,
            (true, true) => Overlap::Partial,
            (true, false) => Overlap::Inside,
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::GreaterOrEqual => ">=",
            Self::Greater => ">",
        })
    }
}

//! The order in which the walk fixes the bits of its axes.

use std::ops::Range;

use crate::quadtree::bit_width;

/// A coordinate is read as digits of this many bits. The digit of level 0 is the lowest.
pub const DIGIT_BITS: usize = 3;

#[inline(always)]
pub fn digit(coordinate: u32, level: usize) -> u32 {
    coordinate >> (DIGIT_BITS * level) & 7
}

/// From the highest level down to `floor`, one group of axes after another.
#[derive(Clone, Debug)]
pub struct Descent {
    /// Each has at most three axes, and at most two of any one relation.
    pub(super) groups: Vec<Range<usize>>,
    pub(super) height: usize,
    /// Above zero, the walk ends in cells of side `8^floor` and not in points.
    pub(super) floor: usize,
}

/// Fixes the digit of one level in one group of axes.
#[derive(Clone, Debug)]
pub struct Step {
    pub level: usize,
    pub group: usize,
    pub axes: Range<usize>,
}

impl Descent {
    /// The levels of a grid with so many codes on its longest axis.
    pub fn height_for(size: u32) -> usize {
        bit_width(size.saturating_sub(1).into())
            .div_ceil(DIGIT_BITS)
            .max(1)
    }

    /// Most cells are met in the last step, so the groups are filled from the last axis.
    pub(super) fn new(sizes: &[u32], floor: usize, relations: &[&[usize]]) -> Self {
        let (mut groups, mut end) = (Vec::new(), sizes.len());
        while end > 0 {
            let is_one_relation = |own: &&[usize]| (end - 3..end).all(|axis| own.contains(&axis));
            let len = if end >= 3 && !relations.iter().any(is_one_relation) {
                3
            } else {
                end.min(2)
            };
            groups.insert(0, end - len..end);
            end -= len;
        }
        let height = Self::height_for(sizes.iter().copied().max().unwrap_or(0));
        Self {
            groups,
            height,
            floor,
        }
    }

    pub(super) fn steps(&self) -> usize {
        (self.height - self.floor) * self.groups.len()
    }

    pub(super) fn step(&self, depth: usize) -> Step {
        let group = depth % self.groups.len();
        Step {
            level: self.height - 1 - depth / self.groups.len(),
            group,
            axes: self.groups[group].clone(),
        }
    }

    pub(super) fn axes(&self) -> usize {
        self.groups.last().map_or(0, |group| group.end)
    }
}

impl Step {
    /// Where the digit of one of its axes lies in a child's number.
    pub fn shift(&self, axis: usize) -> u32 {
        (DIGIT_BITS * (self.axes.end - 1 - axis)) as u32
    }
}

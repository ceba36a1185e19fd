//! From a tree's coordinates to the codes of a query.

use std::sync::Arc;

use super::alignment::Alignment;
use crate::quadtree::{Overlap, RangeSet};
use crate::simd::BitSet;

/// The code of a value that no variable can take.
pub const ABSENT: u32 = u32::MAX;

/// A gap of fewer coordinates than this would prune no leaf.
const BLOCK: u32 = 128;

/// How a column's coordinates become codes. It keeps their order.
#[derive(Clone, Debug)]
pub enum Mapping {
    Shift(u32),
    Table(Arc<CodeTable>),
    Lazy(Arc<Alignment<Self>>),
}

#[derive(Debug)]
pub struct CodeTable {
    /// By coordinate. Some may be [`ABSENT`].
    codes: Vec<u32>,
    /// Those that have any code, in order.
    blocks: Vec<Block>,
}

/// [`BLOCK`] coordinates, and their least and greatest code.
#[derive(Debug)]
struct Block {
    start: u32,
    low: u32,
    high: u32,
}

impl CodeTable {
    /// One in which no coordinate has a code yet.
    pub fn new(coordinates: usize) -> Self {
        Self {
            codes: vec![ABSENT; coordinates],
            blocks: Vec::new(),
        }
    }

    /// Both must be greater than those of any earlier call.
    #[inline]
    pub fn push(&mut self, coordinate: u32, code: u32) {
        self.codes[coordinate as usize] = code;
        let start = coordinate / BLOCK * BLOCK;
        match self.blocks.last_mut() {
            Some(last) if last.start == start => last.high = code,
            _ => self.blocks.push(Block {
                start,
                low: code,
                high: code,
            }),
        }
    }

    pub fn is_partial(&self) -> bool {
        self.codes.contains(&ABSENT)
    }
}

impl Mapping {
    fn of_codes(codes: &[u32]) -> Self {
        let mut table = CodeTable::new(codes.len());
        for (&code, coordinate) in codes.iter().zip(0..).filter(|(code, _)| **code != ABSENT) {
            table.push(coordinate, code);
        }
        Self::Table(Arc::new(table))
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Shift(a), Self::Shift(b)) => a == b,
            (Self::Table(a), Self::Table(b)) => Arc::ptr_eq(a, b),
            (Self::Lazy(a), Self::Lazy(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    /// This mapping, which leaves no coordinate absent, and then `next`.
    pub fn then(&self, next: &Self) -> Self {
        match (self, next) {
            (own, Self::Shift(0)) | (Self::Shift(0), own) => own.clone(),
            (Self::Lazy(lazy), _) => lazy.whole().then(next),
            (_, Self::Lazy(lazy)) => self.then(lazy.whole()),
            (Self::Shift(first), Self::Shift(second)) => Self::Shift(first + second),
            (Self::Shift(by), Self::Table(table)) => Self::of_codes(&table.codes[*by as usize..]),
            (Self::Table(table), _) => {
                let mut codes = table.codes.clone();
                next.apply(&mut codes);
                Self::of_codes(&codes)
            }
        }
    }

    pub fn apply(&self, coordinates: &mut [u32]) {
        match self {
            Self::Shift(0) => {}
            Self::Shift(by) => coordinates
                .iter_mut()
                .for_each(|coordinate| *coordinate += by),
            Self::Table(table) => {
                let codes = &table.codes[..];
                coordinates
                    .iter_mut()
                    .for_each(|coordinate| *coordinate = codes[*coordinate as usize]);
            }
            Self::Lazy(lazy) => lazy.whole().apply(coordinates),
        }
    }

    /// Bounds on the codes of some coordinates, unless none has a code.
    pub(super) fn code_ends(&self, [first, last]: [u32; 2]) -> Option<[u32; 2]> {
        match self {
            Self::Shift(by) => Some([first, last].map(|end| end.saturating_add(*by))),
            Self::Table(table) => {
                let blocks = &table.blocks[table
                    .blocks
                    .partition_point(|block| block.start < first / BLOCK * BLOCK)..];
                let blocks = &blocks[..blocks.partition_point(|block| block.start <= last)];
                Some([blocks.first()?.low, blocks.last()?.high])
            }
            Self::Lazy(lazy) => lazy.whole().code_ends([first, last]),
        }
    }

    /// Few ranges that cover the coordinates whose codes are in `set` and in `live`.
    pub(super) fn outline(&self, set: &RangeSet, live: Option<&BitSet>) -> RangeSet {
        let wanted = || live.map_or_else(|| set.clone(), |live| live.outline().intersect(set));
        let (blocks, set) = match self {
            Self::Shift(by) => return wanted().map(|code| code.saturating_sub(*by)),
            Self::Table(table) => (&table.blocks, wanted()),
            Self::Lazy(lazy) => return lazy.onto(set, live).outline(set, live),
        };
        let hull = set.hull();
        blocks[blocks.partition_point(|block| block.high < hull.start)..]
            .iter()
            .take_while(|block| block.low < hull.end)
            .filter(|block| set.overlap(block.low, block.high) != Overlap::Outside)
            .map(|block| block.start..block.start.saturating_add(BLOCK))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_covers_the_wanted_coordinates_and_only_their_blocks() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (rarity, mut codes) = (random.u32(1..300), 0..);
            let mut code = |_| match random.u32(..rarity) {
                0 => codes.next().unwrap(),
                _ => ABSENT,
            };
            let table: Vec<u32> = (0..3000).map(&mut code).collect();
            let start = random.u32(..=codes.start);
            let wanted = start..start + random.u32(1..200);
            let expected = (0..3000u32)
                .filter(|&coordinate| wanted.contains(&table[coordinate as usize]))
                .map(|coordinate| coordinate / BLOCK * BLOCK..(coordinate / BLOCK + 1) * BLOCK);
            assert_eq!(
                Mapping::of_codes(&table).outline(&wanted.clone().into(), None),
                expected.collect()
            );
        }
    }
}

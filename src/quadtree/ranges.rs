//! Sets of coordinates.

use std::ops::Range;

use super::Overlap;

/// A set of coordinates, as ascending ranges with gaps between them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct RangeSet(Vec<Range<u32>>);

impl RangeSet {
    /// Every coordinate. `u32::MAX` is never one.
    pub fn all() -> Self {
        Self::from(0..u32::MAX)
    }

    pub fn ranges(&self) -> &[Range<u32>] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The smallest range that covers the set.
    pub fn hull(&self) -> Range<u32> {
        match (self.0.first(), self.0.last()) {
            (Some(first), Some(last)) => first.start..last.end,
            _ => 0..0,
        }
    }

    #[inline]
    pub fn contains(&self, value: u32) -> bool {
        self.overlap(value, value) == Overlap::Inside
    }

    /// How the coordinates from `low` to `high`, both included, lie against the set.
    #[inline]
    pub fn overlap(&self, low: u32, high: u32) -> Overlap {
        match self.0.get(self.0.partition_point(|range| range.end <= low)) {
            Some(range) if range.start <= low && high < range.end => Overlap::Inside,
            Some(range) if range.start <= high => Overlap::Partial,
            _ => Overlap::Outside,
        }
    }

    /// Whether the set holds every coordinate below `size`.
    pub fn covers(&self, size: u32) -> bool {
        size == 0 || self.overlap(0, size - 1) == Overlap::Inside
    }

    pub fn intersect(&self, other: &Self) -> Self {
        let pieces = self.0.iter().flat_map(|ours| {
            let from = other.0.partition_point(|theirs| theirs.end <= ours.start);
            let touching = other.0[from..]
                .iter()
                .take_while(|theirs| theirs.start < ours.end);
            touching.map(|theirs| ours.start.max(theirs.start)..ours.end.min(theirs.end))
        });
        Self(pieces.collect())
    }

    pub fn complement(&self) -> Self {
        let starts = std::iter::once(0).chain(self.0.iter().map(|range| range.end));
        let ends = self.0.iter().map(|range| range.start).chain([u32::MAX]);
        starts.zip(ends).map(|(start, end)| start..end).collect()
    }

    /// The set with every range's ends moved by a non-decreasing function.
    pub fn map(&self, bound: impl Fn(u32) -> u32) -> Self {
        self.0
            .iter()
            .map(|range| bound(range.start)..bound(range.end))
            .collect()
    }
}

impl From<Range<u32>> for RangeSet {
    fn from(range: Range<u32>) -> Self {
        std::iter::once(range).collect()
    }
}

/// The union of any ranges.
impl FromIterator<Range<u32>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u32>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges
            .into_iter()
            .filter(|range| !range.is_empty())
            .collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }
}

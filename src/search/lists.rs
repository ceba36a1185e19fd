//! Operations on ascending lists of codes.

use std::ops::Range;

use crate::formula::Sign;
use crate::simd::retain;

/// The first position at or after `from` whose value is at least `value`. The cost is
/// logarithmic in the distance covered.
#[inline]
pub fn gallop(list: &[u32], from: usize, value: u32) -> usize {
    let (mut low, mut stride) = (from, 8);
    while low + stride < list.len() && list[low + stride - 1] < value {
        low += stride;
        stride *= 2;
    }
    low + list[low..list.len().min(low + stride)].partition_point(|&item| item < value)
}

/// The part of `list` within `range`.
#[inline]
pub fn trim<'a>(mut list: &'a [u32], range: &Range<u32>) -> &'a [u32] {
    if range.start > 0 {
        list = &list[list.partition_point(|&item| item < range.start)..];
    }
    if range.end < u32::MAX {
        list = &list[..list.partition_point(|&item| item < range.end)];
    }
    list
}

/// A test for membership in `list`, to be called with ascending values.
#[inline]
fn seeker(list: &[u32]) -> impl FnMut(u32) -> bool {
    let mut position = 0;
    move |value| {
        position = gallop(list, position, value);
        list.get(position) == Some(&value)
    }
}

/// Keeps the `values` that are in `list`, or those that are not.
#[inline]
pub fn keep_listed(values: &mut Vec<u32>, list: &[u32], sign: Sign) {
    let mut listed = seeker(list);
    retain(values, |value| listed(value) == (sign == Sign::Member));
}

/// The size of the intersection, at the cost of the `short` list.
pub fn count_listed(short: &[u32], long: &[u32]) -> usize {
    let mut listed = seeker(long);
    short.iter().filter(|&&value| listed(value)).count()
}

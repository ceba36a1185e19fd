//! The kernels in plain Rust.

pub(super) use super::cube::{find_points, meet_faces, take_points};
pub(super) use super::search::{in_lockstep as search_codes, in_lockstep as search_keys};
pub(super) use super::unpack::unpack;
use super::{BitSet, Leaf, Marks, Selected, Tier, count_each_row, prefetch, signature_words};

super::shared_loops!();

struct Signature([[u32; 32]; 2]);

impl Signature {
    fn new(values: &[u32]) -> Self {
        Self(signature_words(values))
    }

    fn may_meet(&self, row: &[u32]) -> bool {
        let bit = |words: &[u32; 32], part: u32| words[part as usize / 32 % 32] >> (part % 32);
        row.iter().fold(0, |hits, &value| {
            hits | bit(&self.0[0], value) & bit(&self.0[1], value / 1024)
        }) & 1
            == 1
    }
}

#[inline(always)]
pub fn keep_members(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    append_where(values, marks.tester(), out);
}

#[inline(always)]
pub fn keep_strangers(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    match *marks.members() {
        // A `<>` rules out one value, which most lists lack.
        [only] if !values.contains(&only) => out.extend_from_slice(values),
        _ => {
            let is_member = marks.tester();
            append_where(values, move |value| !is_member(value), out);
        }
    }
}

#[inline(always)]
fn append_where(values: &[u32], keep: impl Fn(u32) -> bool, out: &mut Vec<u32>) {
    let start = out.len();
    out.resize(start + values.len(), 0);
    let (slots, mut kept) = (&mut out[start..], 0);
    for &value in values {
        slots[kept] = value;
        kept += usize::from(keep(value));
    }
    out.truncate(start + kept);
}

pub fn count_rows(
    tier: &Tier,
    keys: &[u32],
    marks: &Marks,
    longest: usize,
    counts: &mut [u64],
    _: &mut Vec<u32>,
) -> (usize, bool) {
    count_each_row(tier, keys, longest, counts, |row| marks.count(row))
}

pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    leaf.decode(origin, dims, columns);
}

#[inline]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    values
        .iter()
        .map(|&value| usize::from(marks.contains(value)))
        .sum()
}

#[inline]
pub(super) fn select_marked(
    values: &[u32],
    marks: &BitSet,
    selected: Selected,
    out: &mut Vec<u32>,
) {
    let mut kept = out.len();
    out.resize(kept + values.len(), 0);
    for (&value, position) in values.iter().zip(0..) {
        out[kept] = if selected == Selected::Positions {
            position
        } else {
            value
        };
        kept += usize::from(marks.contains(value));
    }
    out.truncate(kept);
}

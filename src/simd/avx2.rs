//! The kernels on eight lanes.

use std::arch::x86_64::*;

pub(super) use super::cube_x86::avx2::{find_points, meet_faces, take_points};
use super::lanes::set_lanes;
use super::search::{Searches, in_lockstep};
use super::{BitSet, Leaf, Marks, Selected, Tier, count_each_row, prefetch, signature_words};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

super::shared_loops!(#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]);

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    leaf.decode(origin, dims, columns);
}

/// Up to eight `values`, and all ones in the lanes that have one.
#[inline]
#[target_feature(enable = "avx2")]
fn load(values: &[u32]) -> (__m256i, __m256i) {
    let present = _mm256_cmpgt_epi32(
        _mm256_set1_epi32(values.len().min(8) as i32),
        _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7),
    );
    // SAFETY: the mask covers only lanes within `values`.
    (
        unsafe { _mm256_maskload_epi32(values.as_ptr().cast(), present) },
        present,
    )
}

/// Moves bit `code % 32` of each word to its sign.
#[inline]
#[target_feature(enable = "avx2")]
fn bit_to_sign(words: __m256i, codes: __m256i) -> __m256i {
    _mm256_sllv_epi32(words, _mm256_andnot_si256(codes, _mm256_set1_epi32(31)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn signs(lanes: __m256i, present: __m256i) -> u32 {
    _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_and_si256(lanes, present))) as u32
}

struct Signature([__m256i; 2]);

impl Signature {
    #[inline]
    #[target_feature(enable = "avx2")]
    fn new(values: &[u32]) -> Self {
        Self(bytemuck::cast(signature_words::<8>(values)))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn may_meet(&self, mut row: &[u32]) -> bool {
        let bit = |words, parts| {
            bit_to_sign(
                _mm256_permutevar8x32_epi32(words, _mm256_srli_epi32::<5>(parts)),
                parts,
            )
        };
        let mut hits = 0;
        loop {
            let (codes, present) = load(row);
            hits |= signs(
                _mm256_and_si256(
                    bit(self.0[0], codes),
                    bit(self.0[1], _mm256_srli_epi32::<8>(codes)),
                ),
                present,
            );
            match row.get(8..) {
                Some(rest @ [_, ..]) => row = rest,
                _ => return hits != 0,
            }
        }
    }
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn keep_members(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    super::portable::keep_members(values, marks, out);
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn keep_strangers(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    super::portable::keep_strangers(values, marks, out);
}

/// Compiled apart and without vectors, or the loop would become gathers, which are slower.
#[inline(never)]
#[target_feature(enable = "bmi1,bmi2")]
pub(super) fn count_one_by_one(values: &[u32], marks: &Marks) -> usize {
    marks.count(values)
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn count_rows(
    tier: &Tier,
    keys: &[u32],
    marks: &Marks,
    longest: usize,
    counts: &mut [u64],
    _: &mut Vec<u32>,
) -> (usize, bool) {
    let words = marks.words();
    let (low, span) = (
        _mm256_set1_epi32(marks.low as i32),
        _mm256_set1_epi32(marks.span as i32),
    );
    count_each_row(tier, keys, longest, counts, |row| {
        // Eight values that lie close together are probed in one register of the bitmap.
        if row.len() < 8 || (row[row.len() * 3 / 4] - row[row.len() / 4]) as usize > row.len() * 8 {
            return count_one_by_one(row, marks);
        }
        let mut count = 0;
        for group in row.chunks(8) {
            let first = group[0] / 32;
            let window = words
                .get(first as usize & (words.len() - 1)..)
                .and_then(<[u32]>::first_chunk::<8>);
            let Some(&window) = window.filter(|_| group[group.len() - 1] / 32 - first < 8) else {
                count += count_one_by_one(group, marks);
                continue;
            };
            let (codes, present) = load(group);
            let indices = _mm256_sub_epi32(
                _mm256_srli_epi32::<5>(codes),
                _mm256_set1_epi32(first as i32),
            );
            let offsets = _mm256_sub_epi32(codes, low);
            let within = _mm256_and_si256(
                present,
                _mm256_cmpeq_epi32(_mm256_min_epu32(offsets, span), offsets),
            );
            let words = _mm256_permutevar8x32_epi32(bytemuck::cast(window), indices);
            count += signs(bit_to_sign(words, codes), within).count_ones() as usize;
        }
        count
    })
}

/// Loads up to eight `values`, and returns them with a bit for each that is in `marks`.
#[inline]
#[target_feature(enable = "avx2")]
fn probe(values: &[u32], marks: &BitSet) -> (__m256i, u32) {
    let (codes, present) = load(values);
    let last = _mm256_set1_epi32((marks.words().len() * 2 - 1) as i32);
    let indices = _mm256_min_epu32(_mm256_srli_epi32::<5>(codes), last);
    // SAFETY: every index is clamped to the last half-word of `marks`, which is never empty.
    let words = unsafe { _mm256_i32gather_epi32::<4>(marks.words().as_ptr().cast(), indices) };
    (codes, signs(bit_to_sign(words, codes), present))
}

#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    let (mut count, mut rest) = (0, values);
    while rest.len() > 8 {
        count += probe(&rest[..8], marks).1.count_ones();
        rest = &rest[8..];
    }
    (count + probe(rest, marks).1.count_ones()) as usize
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn select_marked(
    values: &[u32],
    marks: &BitSet,
    selected: Selected,
    out: &mut Vec<u32>,
) {
    out.reserve(values.len() + 8);
    for (index, group) in values.chunks(8).enumerate() {
        let (codes, hits) = probe(group, marks);
        let lanes = set_lanes(hits as u8);
        let kept = match selected == Selected::Positions {
            true => _mm256_add_epi32(lanes, _mm256_set1_epi32(index as i32 * 8)),
            false => _mm256_permutevar8x32_epi32(codes, lanes),
        };
        // SAFETY: eight lanes past the kept values are reserved, and the hits are initialised.
        unsafe {
            _mm256_storeu_si256(out.as_mut_ptr().add(out.len()).cast(), kept);
            out.set_len(out.len() + hits.count_ones() as usize);
        }
    }
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn search_codes(searches: &Searches<u32>, out: &mut Vec<u32>) {
    in_lockstep(searches, out);
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn search_keys(searches: &Searches<i64>, out: &mut Vec<u32>) {
    in_lockstep(searches, out);
}

#[target_feature(enable = "avx2")]
pub(super) fn unpack(bytes: &[u8], width: usize, first: usize, out: &mut [u64]) {
    super::unpack::unpack(bytes, width, first, out);
}

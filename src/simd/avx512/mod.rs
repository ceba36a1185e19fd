//! The kernels on sixteen lanes.

mod search;

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

pub(super) use search::{search_codes, search_keys};

use super::avx2::count_one_by_one;
pub(super) use super::cube_x86::avx512::{find_points, meet_faces, take_points};
use super::marks::WINDOW;
use super::retain::retain_from;
pub(super) use super::unpack::unpack_by_eight as unpack;
use super::{BitSet, Leaf, Marks, Selected, Tier, count_each_row, prefetch, signature_words};
use crate::quadtree::{MAX_LEAF_POINTS, ones};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512vl")
        && is_x86_feature_detected!("avx512vbmi")
        && is_x86_feature_detected!("avx512vbmi2")
        && is_x86_feature_detected!("avx512vpopcntdq")
        && is_x86_feature_detected!("gfni")
}

super::shared_loops!(#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vpopcntdq,bmi1,bmi2,lzcnt,popcnt")]);

#[inline]
#[target_feature(enable = "avx512f")]
fn lane_numbers() -> __m512i {
    _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15)
}

/// Up to sixteen `values`, and a bit for each lane that has one.
#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn load(values: &[u32]) -> (__m512i, u16) {
    let present = _bzhi_u32(0xFFFF, values.len().min(16) as u32) as u16;
    // SAFETY: the mask covers only lanes within `values`.
    (
        unsafe { _mm512_maskz_loadu_epi32(present, values.as_ptr().cast()) },
        present,
    )
}

/// Gives `values` sixteen at a time. There is always a last group, so a short row takes no branch.
#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn for_each_group(mut values: &[u32], mut visit: impl FnMut(__m512i, u16)) {
    while values.len() > 16 {
        let (codes, present) = load(&values[..16]);
        visit(codes, present);
        values = &values[16..];
    }
    let (codes, present) = load(values);
    visit(codes, present);
}

/// The `lanes` in which bit `code % 32` of the word is set.
#[inline]
#[target_feature(enable = "avx512f")]
fn test_bits(lanes: u16, words: __m512i, codes: __m512i) -> u16 {
    _mm512_mask_test_epi32_mask(lanes, _mm512_rorv_epi32(words, codes), _mm512_set1_epi32(1))
}

/// Appends the `lanes` of `items`.
#[inline]
#[target_feature(enable = "avx512f,popcnt")]
fn append(out: &mut Vec<u32>, items: __m512i, lanes: u16) {
    out.reserve(16);
    // SAFETY: sixteen lanes are reserved, and the first are initialised with those kept.
    unsafe {
        _mm512_storeu_si512(
            out.as_mut_ptr().add(out.len()).cast(),
            _mm512_maskz_compress_epi32(lanes, items),
        );
        out.set_len(out.len() + lanes.count_ones() as usize);
    }
}

#[inline]
#[target_feature(enable = "avx512f,bmi2")]
fn registers<const COUNT: usize>(words: &[u32]) -> [__m512i; COUNT] {
    std::array::from_fn(|index| load(&words[index * 16..][..16]).0)
}

struct Signature([__m512i; 4]);

impl Signature {
    #[inline]
    #[target_feature(enable = "avx512f,bmi2")]
    fn new(values: &[u32]) -> Self {
        Self(registers(signature_words::<32>(values).as_flattened()))
    }

    #[inline]
    #[target_feature(enable = "avx512f,bmi2")]
    fn may_meet(&self, row: &[u32]) -> bool {
        let ([a, b, c, d], mut hits) = (self.0, 0);
        for_each_group(row, |codes, present| {
            let low = test_bits(
                present,
                _mm512_permutex2var_epi32(a, _mm512_srli_epi32::<5>(codes), b),
                codes,
            );
            hits |= test_bits(
                low,
                _mm512_permutex2var_epi32(c, _mm512_srli_epi32::<15>(codes), d),
                _mm512_srli_epi32::<10>(codes),
            );
        });
        hits != 0
    }
}

/// A [`Marks`] sketch in registers.
struct Sketch {
    words: [__m512i; 8],
    /// The least member if the sketch is exact, and otherwise the start of its window.
    start: __m512i,
    span: __m512i,
}

impl Sketch {
    #[inline]
    #[target_feature(enable = "avx512f,bmi2")]
    fn new(marks: &Marks) -> Self {
        let start = _mm512_set1_epi32(if marks.is_exact() {
            marks.low
        } else {
            marks.window
        } as i32);
        Self {
            words: registers(&marks.sketch[..]),
            start,
            span: _mm512_set1_epi32(marks.span as i32),
        }
    }

    /// The `lanes` whose bit is set, in the `upper` or the lower half.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn look_up(&self, codes: __m512i, lanes: u16, upper: u16) -> u16 {
        let (indices, odd) = (
            _mm512_srli_epi32::<5>(codes),
            _mm512_test_epi32_mask(codes, _mm512_set1_epi32(1024)),
        );
        let quarter = |at: usize| {
            _mm512_permutex2var_epi32(self.words[2 * at], indices, self.words[2 * at + 1])
        };
        let half = |at: usize| _mm512_mask_blend_epi32(odd, quarter(at), quarter(at + 1));
        test_bits(
            lanes,
            _mm512_mask_blend_epi32(upper, half(0), half(2)),
            codes,
        )
    }

    /// The `present` lanes that are members, by an exact sketch.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn members(&self, codes: __m512i, present: u16) -> u16 {
        let within =
            _mm512_mask_cmple_epu32_mask(present, _mm512_sub_epi32(codes, self.start), self.span);
        self.look_up(
            codes,
            within,
            _mm512_test_epi32_mask(codes, _mm512_set1_epi32(WINDOW as i32)),
        )
    }

    /// The `present` lanes that are members, and those that may be, by a sketch that is not exact.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn members_and_suspects(&self, codes: __m512i, present: u16) -> (u16, u16) {
        let outside = _mm512_cmpge_epu32_mask(
            _mm512_sub_epi32(codes, self.start),
            _mm512_set1_epi32(WINDOW as i32),
        );
        let hits = self.look_up(codes, present, outside);
        (hits & !outside, hits & outside)
    }
}

#[target_feature(enable = "avx512f,bmi1,bmi2,popcnt")]
pub fn keep_members(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    let (sketch, is_member) = (Sketch::new(marks), marks.tester());
    if marks.is_exact() {
        return for_each_group(values, |codes, present| {
            append(out, codes, sketch.members(codes, present))
        });
    }
    let (start, mut any_suspect) = (out.len(), 0);
    for_each_group(values, |codes, present| {
        let (members, suspects) = sketch.members_and_suspects(codes, present);
        append(out, codes, members | suspects);
        any_suspect |= suspects;
    });
    if any_suspect != 0 {
        retain_from(out, start, is_member);
    }
}

#[target_feature(enable = "avx512f,bmi1,bmi2,popcnt")]
pub fn keep_strangers(values: &[u32], marks: &Marks, out: &mut Vec<u32>) {
    let (sketch, is_member) = (Sketch::new(marks), marks.tester());
    if marks.is_exact() {
        return for_each_group(values, |codes, present| {
            append(out, codes, present & !sketch.members(codes, present))
        });
    }
    for group in values.chunks(16) {
        let (codes, present) = load(group);
        let (mut members, suspects) = sketch.members_and_suspects(codes, present);
        for lane in ones(suspects.into()) {
            members |= u16::from(is_member(group[lane as usize])) << lane;
        }
        append(out, codes, present & !members);
    }
}

#[target_feature(enable = "avx512f,bmi1,bmi2,popcnt")]
pub fn count_rows(
    tier: &Tier,
    keys: &[u32],
    marks: &Marks,
    longest: usize,
    counts: &mut [u64],
    scratch: &mut Vec<u32>,
) -> (usize, bool) {
    /// The rows whose suspects are checked together, without a branch between them.
    const BATCH: usize = 32;
    const ROOM: usize = 2048;
    /// A batch with this many suspects ends early. If they are most of its values, the sketch only costs time.
    const MANY_SUSPECTS: usize = 192;
    const { assert!(MANY_SUSPECTS <= ROOM / 2 && ROOM <= u16::MAX as usize) };
    let sketch = Sketch::new(marks);
    if marks.is_exact() {
        return count_each_row(tier, keys, longest, counts, |row| {
            let mut count = 0;
            for_each_group(row, |codes, present| {
                count += sketch.members(codes, present).count_ones() as usize
            });
            count
        });
    }
    let (is_member, mut steps, mut skipped, mut index) = (marks.tester(), 0, false, 0);
    // Suspects wait here, each row's end noted, until it fills or the batch ends.
    let (mut suspects, mut ends) = ([MaybeUninit::<u32>::uninit(); ROOM + 16], [0u16; BATCH]);
    while index < keys.len() {
        let (first, steps_before, mut len) = (index, steps, 0);
        while index < keys.len().min(first + BATCH) && len < MANY_SUSPECTS {
            tier.prefetch_row(keys, index);
            let mut row = tier.row(keys[index]);
            if row.len() > longest {
                (row, skipped) = (&[], true);
            }
            let mut count = 0;
            let (start, rest) = row.split_at(row.len().min(ROOM / 2));
            for_each_group(start, |codes, present| {
                let (members, doubtful) = sketch.members_and_suspects(codes, present);
                // SAFETY: `len` began under half the room and has grown by less than the other half.
                unsafe {
                    _mm512_storeu_si512(
                        suspects.as_mut_ptr().add(len).cast(),
                        _mm512_maskz_compress_epi32(doubtful, codes),
                    )
                };
                len += doubtful.count_ones() as usize;
                count += members.count_ones() as usize;
            });
            if !rest.is_empty() {
                scratch.clear();
                keep_members(rest, marks, scratch);
                count += scratch.len();
            }
            (counts[index], ends[index - first]) = (count as u64, len as u16);
            (steps, index) = (steps + row.len(), index + 1);
        }
        // SAFETY: the stores above initialised the first `len` values.
        let suspects = unsafe { suspects[..len].assume_init_mut() };
        // Each suspect becomes the number of members among them so far.
        let mut total = 0;
        for suspect in &mut *suspects {
            total += u32::from(is_member(*suspect));
            *suspect = total;
        }
        let mut before = 0;
        for (count, end) in counts[first..index]
            .iter_mut()
            .zip(ends)
            .take(if total == 0 { 0 } else { BATCH })
        {
            let so_far = suspects[..end.into()].last().copied().unwrap_or(0);
            *count += u64::from(so_far - std::mem::replace(&mut before, so_far));
        }
        if len >= MANY_SUSPECTS && 2 * len > (steps - steps_before).min((index - first) * ROOM / 2)
        {
            let (more, skips) =
                count_each_row(tier, &keys[index..], longest, &mut counts[index..], |row| {
                    count_one_by_one(row, marks)
                });
            return (steps + more, skipped | skips);
        }
    }
    (steps, skipped)
}

/// The `present` lanes that are in `marks`.
#[inline]
#[target_feature(enable = "avx512f")]
fn probe(codes: __m512i, present: u16, marks: &BitSet) -> u16 {
    let last = _mm512_set1_epi32((marks.words().len() * 2 - 1) as i32);
    let indices = _mm512_min_epu32(_mm512_srli_epi32::<5>(codes), last);
    // SAFETY: every index is clamped to the last half-word of `marks`, which is never empty.
    let words = unsafe {
        _mm512_mask_i32gather_epi32::<4>(
            _mm512_setzero_si512(),
            present,
            indices,
            marks.words().as_ptr().cast(),
        )
    };
    test_bits(present, words, codes)
}

#[target_feature(enable = "avx512f,bmi2,popcnt")]
pub fn count_marked(values: &[u32], marks: &BitSet) -> usize {
    let mut count = 0;
    for_each_group(values, |codes, present| {
        count += probe(codes, present, marks).count_ones() as usize
    });
    count
}

#[target_feature(enable = "avx512f,bmi2,popcnt")]
pub(super) fn select_marked(
    values: &[u32],
    marks: &BitSet,
    selected: Selected,
    out: &mut Vec<u32>,
) {
    let mut numbers = lane_numbers();
    for_each_group(values, |codes, present| {
        append(
            out,
            if selected == Selected::Positions {
                numbers
            } else {
                codes
            },
            probe(codes, present, marks),
        );
        numbers = _mm512_add_epi32(numbers, _mm512_set1_epi32(16));
    });
}

#[target_feature(
    enable = "avx512f,avx512bw,avx512vl,avx512vbmi,avx512vbmi2,gfni,bmi1,bmi2,lzcnt,popcnt"
)]
pub fn decode_leaf(leaf: &Leaf, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
    /// A field this wide still fits four bytes at any bit offset.
    const WIDEST_FIELD: usize = 25;
    let byte_numbers = _mm512_add_epi32(
        _mm512_mullo_epi32(lane_numbers(), _mm512_set1_epi8(4)),
        _mm512_set1_epi32(0x0302_0100),
    );
    let mut slots = [0u8; MAX_LEAF_POINTS + 64];
    let mut count = 0;
    for (index, word) in leaf.slot_words().enumerate() {
        let mut found = _mm512_maskz_compress_epi8(
            word,
            _mm512_add_epi8(byte_numbers, _mm512_set1_epi8((index * 64) as i8)),
        );
        if leaf.is_unary() {
            found = _mm512_sub_epi8(
                found,
                _mm512_add_epi8(byte_numbers, _mm512_set1_epi8(count as i8)),
            );
        }
        // SAFETY: the slice has the 64 bytes that are stored.
        unsafe { _mm512_storeu_si512(slots[count..count + 64].as_mut_ptr().cast(), found) };
        count += word.count_ones() as usize;
    }
    for (dim, column) in dims.iter().zip(columns) {
        let field = leaf.field(*dim);
        if field.width > WIDEST_FIELD {
            leaf.decode(
                origin,
                std::slice::from_ref(dim),
                std::slice::from_mut(column),
            );
            continue;
        }
        // Sixteen fields are a whole number of bytes, so these serve every group.
        let width = _mm512_set1_epi32(field.width as i32);
        let offsets = _mm512_add_epi32(
            _mm512_mullo_epi16(lane_numbers(), width),
            _mm512_set1_epi32(field.offset as i32 & 7),
        );
        let first_bytes = _mm512_mullo_epi32(_mm512_srli_epi32::<3>(offsets), _mm512_set1_epi8(1));
        let picks = _mm512_add_epi32(first_bytes, _mm512_set1_epi32(0x0302_0100));
        let shifts = _mm512_and_si512(offsets, _mm512_set1_epi32(7));
        let mask = _mm512_set1_epi32((1 << field.width) - 1);
        let matrix = _mm_set1_epi64x(EXTRACT_MATRIX[usize::from(field.lanes)] as i64);
        let base = _mm512_set1_epi32(origin[*dim] as i32);

        column.reserve(leaf.len + 15);
        for group in 0..leaf.len.div_ceil(16) {
            let packed = &leaf.bytes[field.offset / 8 + group * 2 * field.width..][..64];
            // SAFETY: both slices have the bytes that are loaded.
            let (packed, slots) = unsafe {
                (
                    _mm512_loadu_si512(packed.as_ptr().cast()),
                    _mm_loadu_si128(slots[group * 16..][..16].as_ptr().cast()),
                )
            };
            let low = _mm512_and_si512(
                _mm512_srlv_epi32(_mm512_permutexvar_epi8(picks, packed), shifts),
                mask,
            );
            let high = _mm512_sllv_epi32(
                _mm512_cvtepu8_epi32(_mm_gf2p8affine_epi64_epi8::<0>(slots, matrix)),
                width,
            );
            let coordinates = _mm512_or_si512(_mm512_or_si512(base, high), low);
            // SAFETY: the leaf's length, rounded up to a whole group, is reserved.
            unsafe {
                _mm512_storeu_si512(
                    column.as_mut_ptr().add(column.len() + group * 16).cast(),
                    coordinates,
                )
            };
        }
        // SAFETY: the loop initialised `leaf.len` more values.
        unsafe { column.set_len(column.len() + leaf.len) };
    }
}

/// For each byte, the bit matrix that packs together the bits that it selects.
static EXTRACT_MATRIX: [u64; 256] = {
    let mut table = [0; 256];
    let mut lanes = 1usize;
    while lanes < 256 {
        table[lanes] = table[lanes & (lanes - 1)] >> 8 | 1 << (56 + lanes.trailing_zeros());
        lanes += 1;
    }
    table
};

//! How a leaf lists its points.
//!
//! The next few splits below the leaf cut its cell into *slots*. The leaf starts with a
//! bit string that gives each point's slot. Then come the bits that the slots leave
//! open, packed one dimension after another. This is Elias-Fano coding of Morton
//! suffixes, arranged so that one dimension decodes without the others.

use sucds::bit_vectors::BitVector;

use super::{Grid, bit_width, push_bits};

/// The most points that a leaf lists. It keeps every slot number within a byte.
pub const MAX_LEAF_POINTS: usize = 128;

/// Zero bytes after the last leaf, so that wide loads stay in bounds.
pub(super) const PADDING_BYTES: usize = 72;

/// How the bit string gives the slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Slots {
    /// Every slot holds one point, and nothing is stored.
    All,
    /// A dense tile: bit `s` is set if slot `s` holds a point.
    Bitmap,
    /// The `i`-th point, in slot `s`, sets bit `s + i`.
    Unary,
}

/// The encoding of a leaf. It follows from the leaf's depth and size alone.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    slots: Slots,
    slot_steps: usize,
    slot_bits: usize,
    pub total_bits: usize,
}

impl Layout {
    #[inline]
    pub fn new(grid: &Grid, depth: usize, len: usize) -> Self {
        let free = grid.free_bits(depth);
        if grid.is_full(depth, len) {
            return Self {
                slots: Slots::All,
                slot_steps: free,
                slot_bits: 0,
                total_bits: 0,
            };
        }
        let slot_steps = bit_width(len as u64 - 1).min(free);
        let slot_bits = len + (1 << slot_steps) - 1;
        let total_bits = slot_bits + len * (free - slot_steps);
        if free <= 8 && 1 << free <= total_bits {
            Self {
                slots: Slots::Bitmap,
                slot_steps: free,
                slot_bits: 1 << free,
                total_bits: 1 << free,
            }
        } else {
            Self {
                slots: Slots::Unary,
                slot_steps,
                slot_bits,
                total_bits,
            }
        }
    }
}

/// Appends the leaf at `depth` that holds `points`, a run of the Morton-sorted `columns`.
pub(super) fn encode(
    grid: &Grid,
    depth: usize,
    columns: &[Vec<u32>],
    points: std::ops::Range<usize>,
    data: &mut BitVector,
) {
    let layout = Layout::new(grid, depth, points.len());
    if layout.slots == Slots::All {
        return;
    }
    let mut slots = [0u8; MAX_LEAF_POINTS];
    for step in &grid.steps()[depth..depth + layout.slot_steps] {
        for (slot, coordinate) in slots.iter_mut().zip(&columns[step.dim][points.clone()]) {
            *slot = *slot << 1 | (coordinate >> step.bit & 1) as u8;
        }
    }
    let mut words = [0u64; 4];
    for (index, &slot) in slots[..points.len()].iter().enumerate() {
        let position = usize::from(slot)
            + if layout.slots == Slots::Unary {
                index
            } else {
                0
            };
        words[position / 64] |= 1 << (position % 64);
    }
    for start in (0..layout.slot_bits).step_by(64) {
        push_bits(data, words[start / 64], (layout.slot_bits - start).min(64));
    }
    for (column, &width) in columns
        .iter()
        .zip(grid.open_bits(depth + layout.slot_steps))
    {
        let width = usize::from(width);
        if width == 0 {
            continue;
        }
        for group in column[points.clone()].chunks(64 / width) {
            let word = group.iter().rev().fold(0, |word, &c| {
                word << width | u64::from(c) & ((1 << width) - 1)
            });
            push_bits(data, word, group.len() * width);
        }
    }
}

/// A leaf that is ready to be decoded.
#[derive(Clone, Copy, Debug)]
pub struct Leaf<'a> {
    grid: &'a Grid,
    depth: usize,
    offset: usize,
    layout: Layout,
    /// The bits of all leaves, then padding.
    pub bytes: &'a [u8],
    /// The number of the first point.
    pub first: u32,
    pub len: usize,
}

/// Where a leaf keeps one dimension.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// The bits of a slot number that belong to the dimension.
    pub lanes: u8,
    /// The position of the first point's low bits.
    pub offset: usize,
    /// The number of low bits for each point.
    pub width: usize,
}

impl<'a> Leaf<'a> {
    #[inline]
    pub(super) fn new(
        grid: &'a Grid,
        bytes: &'a [u8],
        depth: usize,
        first: u32,
        len: usize,
        offset: usize,
    ) -> Self {
        Self {
            grid,
            depth,
            offset,
            layout: Layout::new(grid, depth, len),
            bytes,
            first,
            len,
        }
    }

    /// The position in `bytes` of the bit after its last.
    pub(super) fn end(&self) -> usize {
        self.offset.saturating_add(self.layout.total_bits)
    }

    /// Whether the `i`-th set bit of `slot_words` lies `i` places past its slot.
    #[inline]
    pub fn is_unary(&self) -> bool {
        self.layout.slots == Slots::Unary
    }

    /// The slot string, 64 bits at a time. It has one set bit for each point.
    #[inline]
    pub fn slot_words(&self) -> impl Iterator<Item = u64> {
        let all = self.layout.slots == Slots::All;
        let bits = if all { self.len } else { self.layout.slot_bits };
        (0..bits.div_ceil(64)).map(move |index| {
            let mask = u64::MAX >> (64 - (bits - index * 64).min(64));
            if all {
                return mask;
            }
            let position = self.offset + index * 64;
            let window = self.bytes[position / 8..]
                .first_chunk()
                .expect("the data is padded");
            (u128::from_le_bytes(*window) >> (position % 8)) as u64 & mask
        })
    }

    #[inline]
    pub fn field(&self, dim: usize) -> Field {
        let widths = self.grid.open_bits(self.depth + self.layout.slot_steps);
        let before: usize = widths[..dim].iter().map(|&width| usize::from(width)).sum();
        Field {
            lanes: self.grid.lanes(self.depth, self.layout.slot_steps, dim),
            offset: self.offset + self.layout.slot_bits + before * self.len,
            width: usize::from(widths[dim]),
        }
    }

    /// Appends each point's coordinate in `dims[i]` to `columns[i]`, in Morton order.
    /// `origin` is the lowest corner of the leaf's cell.
    #[inline(always)]
    pub fn decode(&self, origin: &[u32], dims: &[usize], columns: &mut [Vec<u32>]) {
        let mut slots = [0u8; MAX_LEAF_POINTS];
        let (mut count, stride) = (0, usize::from(self.is_unary()));
        for (index, mut word) in self.slot_words().enumerate() {
            while word != 0 {
                let position = index * 64 + word.trailing_zeros() as usize;
                slots[count % MAX_LEAF_POINTS] = (position - count * stride) as u8;
                count += 1;
                word &= word - 1;
            }
        }
        for (&dim, column) in dims.iter().zip(columns) {
            let Field {
                lanes,
                offset,
                width,
            } = self.field(dim);
            let (high, mask, base) = (
                &EXTRACT[usize::from(lanes)],
                (1u64 << width) - 1,
                origin[dim],
            );
            let (bytes, known) = (self.bytes, column.len());
            column.resize(known + self.len, 0);
            for (index, (own, &slot)) in column[known..].iter_mut().zip(&slots).enumerate() {
                let position = offset + index * width;
                let window = bytes[position / 8..position / 8 + 8]
                    .try_into()
                    .expect("eight bytes");
                let low = u64::from_le_bytes(window) >> (position % 8) & mask;
                *own = base | (u64::from(high[usize::from(slot)]) << width | low) as u32;
            }
        }
    }
}

/// `EXTRACT[lanes][slot]` packs together the bits of `slot` that `lanes` selects.
static EXTRACT: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut entry = 256;
    while entry < 1 << 16 {
        let (lanes, slot) = (entry >> 8, entry & 255);
        let rest = table[lanes >> 1][slot >> 1];
        table[lanes][slot] = if lanes & 1 == 1 {
            rest << 1 | (slot & 1) as u8
        } else {
            rest
        };
        entry += 1;
    }
    table
};

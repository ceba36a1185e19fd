//! Cubes of 8x8x8 bits, and the portable kernels on them.

/// The point `(x, y, z)` is bit `8y + z` of word `x`, and has the number `64x + 8y + z`.
/// A cube fills one 512-bit register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
pub struct Cube(pub [u64; 8]);

// SAFETY: a cube is eight words without padding, and any words are a cube.
unsafe impl bytemuck::Zeroable for Cube {}
// SAFETY: as above.
unsafe impl bytemuck::Pod for Cube {}

/// The lowest bit of each byte.
pub const LOW_BITS: u64 = 0x0101_0101_0101_0101;

impl Cube {
    pub const EMPTY: Self = Self([0; 8]);

    /// For each of x, y and z, a bit for each coordinate that some point has.
    pub fn shadows(&self) -> [u8; 3] {
        let flat = self.0.iter().fold(0, |all, word| all | word).to_le_bytes();
        [
            (0..8).fold(0, |bits, x| bits | u8::from(self.0[x] != 0) << x),
            (0..8).fold(0, |bits, y| bits | u8::from(flat[y] != 0) << y),
            flat.iter().fold(0, |all, byte| all | byte),
        ]
    }
}

/// For each of some cubes, the 8x8 words that it must lie over: on x and y, x and z, and y and z.
/// The first of the two coordinates picks a byte.
pub type Faces = [Vec<u64>; 3];

/// The words of some cubes that are not zero, which are taken a few at a time.
#[derive(Debug, Default)]
pub struct Points {
    /// Only the first `len` mean anything.
    pub(super) words: Vec<u64>,
    /// For each word, 512 times the position of its cube, plus the number of its first point.
    pub(super) firsts: Vec<u32>,
    pub(super) len: usize,
    pub(super) next: usize,
}

impl Points {
    /// Forgets all words, and makes room for those of so many cubes.
    pub(super) fn prepare(&mut self, cubes: usize) {
        let room = self.words.len().max(8 * cubes);
        self.words.resize(room, 0);
        self.firsts.resize(room, 0);
        (self.len, self.next) = (0, 0);
    }
}

/// Exchanges the two coordinates of an 8x8 word.
#[inline(always)]
pub fn transpose(mut word: u64) -> u64 {
    for (shift, mask) in [
        (7, 0x00AA_00AA_00AA_00AA),
        (14, 0x0000_CCCC_0000_CCCC),
        (28, 0x0000_0000_F0F0_F0F0),
    ] {
        let moved = (word ^ word >> shift) & mask;
        word ^= moved ^ moved << shift;
    }
    word
}

#[inline(always)]
pub fn meet_faces([xy, xz, yz]: &Faces, cubes: &mut [Cube]) {
    for (cube, ((&xy, xz), yz)) in cubes.iter_mut().zip(xy.iter().zip(xz).zip(yz)) {
        let (yx, xz) = (transpose(xy), xz.to_le_bytes());
        cube.0 = std::array::from_fn(|x| {
            ((yx >> x & LOW_BITS) * 0xFF) & (u64::from(xz[x]) * LOW_BITS) & yz
        });
    }
}

#[inline(always)]
pub fn find_points(cubes: &[Cube], points: &mut Points) {
    points.prepare(cubes.len());
    let mut len = 0;
    for (index, &word) in cubes.iter().flat_map(|cube| &cube.0).enumerate() {
        (points.words[len], points.firsts[len]) = (word, 64 * index as u32);
        len += usize::from(word != 0);
    }
    points.len = len;
}

#[inline(always)]
pub fn take_points(points: &mut Points, enough: usize, out: &mut Vec<u32>) {
    /// Points are written in groups, so that a word with few takes no mispredicted branch.
    const GROUP: usize = 4;
    let left = points.next..points.len;
    out.resize(enough.min(64 * left.len()) + 64, 0);
    let (places, mut len, mut taken) = (&mut out[..], 0, 0);
    for (&(mut word), &first) in points.words[left.clone()].iter().zip(&points.firsts[left]) {
        if len >= enough {
            break;
        }
        let end = len + word.count_ones() as usize;
        while len < end {
            for place in &mut places[len..][..GROUP] {
                *place = first.wrapping_add(word.trailing_zeros());
                word &= word.wrapping_sub(1);
            }
            len += GROUP;
        }
        (len, taken) = (end, taken + 1);
    }
    points.next += taken;
    out.truncate(len);
}

//! Laying a relation's 8x8 words on the faces of cubes. This is the work of EXTEND.

use super::descent::Step;
use crate::simd::{Faces, LOW_BITS, Simd, transpose};

/// Which of a step's axes the bits of a word stand for, each by its place in a child's number.
#[derive(Clone, Copy, Debug)]
pub enum Placement {
    /// None: a word is all ones or all zeros.
    Constant,
    /// The lowest byte is along this one.
    Line(u32),
    /// The first picks a byte, and the second a bit.
    Plane(u32, u32),
}

impl Placement {
    /// For at most two `axes` of `step`.
    pub fn of(step: &Step, axes: &[usize]) -> Self {
        match *axes {
            [] => Self::Constant,
            [axis] => Self::Line(step.shift(axis)),
            [row, column, ..] => Self::Plane(step.shift(row), step.shift(column)),
        }
    }

    /// From a child's number to its bit in a word.
    #[inline(always)]
    pub fn bit_of_child(self) -> impl Fn(u32) -> u32 {
        let (row, mask, column) = match self {
            Self::Constant => (0, 0, 0),
            Self::Line(column) => (0, 0, column),
            Self::Plane(row, column) => (row, 7, column),
        };
        move |child| (child >> row & mask) << 3 | child >> column & 7
    }

    /// Restricts each cube's faces to its word.
    pub fn meet(self, simd: Simd, words: &[u64], [xy, xz, yz]: &mut Faces) {
        #[inline(always)]
        fn meet(face: &mut [u64], words: &[u64], turn: impl Fn(u64) -> u64) {
            face.iter_mut()
                .zip(words)
                .for_each(|(own, &word)| *own &= turn(word));
        }
        let repeat = |word: u64| (word & 0xFF) * LOW_BITS;
        simd.run(
            #[inline(always)]
            || match self {
                Self::Constant => meet(xy, words, |word| word),
                Self::Line(6) => meet(xy, words, |word| transpose(repeat(word))),
                Self::Line(shift) => meet(if shift == 3 { xy } else { yz }, words, repeat),
                Self::Plane(row, column) => {
                    let face = match row + column {
                        9 => xy,
                        6 => xz,
                        _ => yz,
                    };
                    if row > column {
                        meet(face, words, |word| word)
                    } else {
                        meet(face, words, transpose)
                    }
                }
            },
        );
    }
}

/// Makes `faces` those of `len` cubes that hold every child of `step`.
pub fn open(faces: &mut Faces, step: &Step, len: usize) {
    // A group of fewer than three axes lacks the first coordinates, which stay zero.
    let xy = [1, 0xFF, u64::MAX][step.axes.len() - 1];
    for (face, word) in faces.iter_mut().zip([xy, u64::MAX, u64::MAX]) {
        face.clear();
        face.resize(len, word);
    }
}

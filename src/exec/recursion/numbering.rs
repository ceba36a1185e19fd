//! Numbering the distinct keys of frames.

use std::sync::Arc;

use arrow::array::{ArrayRef, LargeBinaryArray, UInt32Array, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::codes::Bound;
use super::frame::{Column, Frame};
use super::program::Register;
use crate::quadtree::MAX_ROWS;
use crate::runtime::Halt;
use crate::simd::prefetch;
use crate::table::encoding::{is_float, value_type, without_dictionary, words};

const NONE: u32 = u32::MAX;

pub struct Numbering<'a> {
    key: &'a [Register],
    /// The number of codes of each register, if all have codes and together fit a word.
    sizes: Option<Vec<u64>>,
    merges_zeros: bool,
    numbers: Numbers,
    len: usize,
    offered: usize,
}

enum Numbers {
    /// Open addressing. A slot is a word's two halves and its number, so a search is one cache miss,
    /// and those of a frame overlap.
    Hashed(Vec<[u32; 3]>),
    /// By word.
    Dense(Vec<u32>),
    /// As DataFusion tells rows apart.
    Rows(Box<dyn GroupValues>),
}

impl<'a> Numbering<'a> {
    /// Unless it `merges_zeros`, floats are told apart by their bits.
    pub fn new(bound: &Bound, key: &'a [Register], merges_zeros: bool) -> Result<Self> {
        let types = &bound.program.types;
        let size = |&register: &Register| {
            let codes = bound
                .codes_of(register)
                .filter(|_| !types[register].is_nested())?;
            Some(u64::from(codes.values.len()) + 1)
        };
        let sizes: Option<Vec<u64>> = key.iter().map(size).collect();
        let sizes = sizes.filter(|sizes| {
            sizes
                .iter()
                .try_fold(1u64, |all, &size| all.checked_mul(size))
                .is_some()
        });
        let field = |&register: &Register| match (bound.codes_of(register), &types[register]) {
            (Some(_), DataType::List(_)) => Field::new("", DataType::LargeBinary, true),
            (Some(_), _) => Field::new("", DataType::UInt32, true),
            (None, own) if is_float(own) && !merges_zeros => Field::new("", DataType::UInt64, true),
            (None, own) => Field::new("", value_type(own).clone(), true),
        };
        let numbers = match sizes {
            Some(_) => Numbers::Hashed(Vec::new()),
            None => {
                let schema = Arc::new(Schema::new(key.iter().map(field).collect::<Vec<_>>()));
                Numbers::Rows(new_group_values(schema, &GroupOrdering::None)?)
            }
        };
        Ok(Self {
            key,
            sizes,
            merges_zeros,
            numbers,
            len: 0,
            offered: 0,
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        match &self.numbers {
            // It doubles before it is asked again.
            Numbers::Hashed(slots) => 2 * size_of_val(&slots[..]),
            Numbers::Dense(numbers) => size_of_val(&numbers[..]),
            Numbers::Rows(rows) => rows.size(),
        }
    }

    /// Makes `numbers` those of the rows. Returns the first row with each new number, in the numbers' order.
    pub fn number(&mut self, frame: &Frame, numbers: &mut Vec<usize>) -> Result<Vec<u32>> {
        if self.len + frame.len > MAX_ROWS {
            return Err(Halt::TooManyRows.into());
        }
        self.make_room(frame.len);
        let (known, mut firsts) = (self.len, Vec::new());
        let mut number_for = |row: usize, number: &mut u32| {
            if *number == NONE {
                *number = (known + firsts.len()) as u32;
                firsts.push(row as u32);
            }
            *number as usize
        };
        let words = || words_of(frame, self.key, self.sizes.as_deref().unwrap_or_default());
        numbers.clear();
        match (&mut self.numbers, self.key) {
            (Numbers::Dense(dense), &[only]) => {
                let codes = frame.get(only).codes().iter().enumerate();
                numbers
                    .extend(codes.map(|(row, &code)| number_for(row, &mut dense[code as usize])));
            }
            (Numbers::Dense(dense), _) => {
                let words = words().into_iter().enumerate();
                numbers.extend(words.map(|(row, word)| number_for(row, &mut dense[word as usize])));
            }
            (Numbers::Hashed(slots), _) => {
                const AHEAD: usize = 16;
                let words = words();
                numbers.extend(words.iter().enumerate().map(|(row, &word)| {
                    if let Some(&later) = words.get(row + AHEAD) {
                        prefetch(slots.as_flattened(), 3 * first_slot(slots, later));
                    }
                    number_for(row, number_of(slots, word))
                }));
            }
            (Numbers::Rows(rows), key) => {
                let arrays: Vec<ArrayRef> = key
                    .iter()
                    .map(|&own| key_array(frame.get(own), frame.len, self.merges_zeros))
                    .collect::<Result<_>>()?;
                rows.intern(&arrays, numbers)?;
                firsts = vec![0; rows.len() - known];
                for (row, new) in numbers
                    .iter()
                    .enumerate()
                    .rev()
                    .filter_map(|(row, own)| Some((row, own.checked_sub(known)?)))
                {
                    firsts[new] = row as u32;
                }
            }
        }
        self.len += firsts.len();
        Ok(firsts)
    }

    /// An array by word is cleared only once the rows have paid for that.
    fn make_room(&mut self, rows: usize) {
        const WORDS_PER_ROW: usize = 16;
        let (Numbers::Hashed(slots), Some(sizes)) = (&mut self.numbers, &self.sizes) else {
            return;
        };
        self.offered += rows;
        let (words, most) = (sizes.iter().product::<u64>(), self.len + rows);
        let entries = slots.iter().filter(|slot| slot[2] != NONE);
        let entries = entries.map(|slot| (u64::from(slot[0]) << 32 | u64::from(slot[1]), slot[2]));
        if words <= (WORDS_PER_ROW * self.offered.min(most.max(1 << 16))) as u64 {
            let mut dense = vec![NONE; words as usize];
            entries.for_each(|(word, number)| dense[word as usize] = number);
            self.numbers = Numbers::Dense(dense);
        } else if 3 * most > 2 * slots.len() {
            let mut larger = vec![[0, 0, NONE]; (2 * most).next_power_of_two()];
            entries.for_each(|(word, number)| *number_of(&mut larger, word) = number);
            *slots = larger;
        }
    }
}

fn words_of(frame: &Frame, key: &[Register], sizes: &[u64]) -> Vec<u64> {
    let mut words = vec![0; frame.len];
    for (&register, size) in key.iter().zip(sizes) {
        let codes = frame.get(register).codes();
        words
            .iter_mut()
            .zip(codes)
            .for_each(|(word, &code)| *word = *word * size + u64::from(code));
    }
    words
}

#[inline(always)]
fn first_slot(slots: &[[u32; 3]], word: u64) -> usize {
    let mixed = (word ^ (word >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ (mixed >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    (mixed >> (64 - slots.len().trailing_zeros())) as usize
}

/// The number in the slot of `word`. If that is new, the caller must set it.
#[inline(always)]
fn number_of(slots: &mut [[u32; 3]], word: u64) -> &mut u32 {
    let (halves, mut at) = ([(word >> 32) as u32, word as u32], first_slot(slots, word));
    while slots[at][2] != NONE && slots[at][..2] != halves {
        at = (at + 1) & (slots.len() - 1);
    }
    slots[at][..2].copy_from_slice(&halves);
    &mut slots[at][2]
}

fn key_array(column: &Column, len: usize, merges_zeros: bool) -> Result<ArrayRef> {
    Ok(match column {
        Column::Codes(codes) => Arc::new(UInt32Array::new(codes.clone(), None)),
        Column::Paths { width, codes } => Arc::new(LargeBinaryArray::from_iter_values(
            codes
                .chunks_exact(*width)
                .map(bytemuck::cast_slice::<u32, u8>),
        )),
        values => match without_dictionary(&values.values(len)?)? {
            floats if floats.data_type().is_floating() && !merges_zeros => Arc::new(
                UInt64Array::new(words(&floats)?.into(), floats.nulls().cloned()),
            ),
            values => values,
        },
    })
}

//! Packing numbers into blocks as they come.

use std::io::{self, Write};

use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;

use super::packed::{BLOCK_ROWS, Block, MOST_PLACES, PADDING_BYTES};
use crate::quadtree::bit_width;
use crate::table::encoding::{ZERO_WORD, float_of_word, word_of_float};
use crate::table::fields::write_numbers;

pub struct Packer<W> {
    out: W,
    data_type: DataType,
    /// The rows of the block that is not complete.
    open: Vec<Option<u64>>,
    directory: Vec<[u64; 4]>,
}

/// The word of the float that is stored as the integer with this `word`.
#[inline]
pub fn unscale(word: u64, places: u8, data_type: &DataType) -> u64 {
    const POWERS: [f64; MOST_PLACES as usize + 1] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];
    word_of_float(
        (word ^ ZERO_WORD) as i64 as f64 / POWERS[usize::from(places)],
        data_type,
    )
}

impl<W: Write> Packer<W> {
    pub fn new(out: W, data_type: DataType) -> Self {
        Self {
            out,
            data_type,
            open: Vec::new(),
            directory: Vec::new(),
        }
    }

    pub fn push(&mut self, words: &[u64], nulls: Option<&NullBuffer>) -> io::Result<()> {
        for (row, &word) in words.iter().enumerate() {
            self.open.push(
                nulls
                    .is_none_or(|nulls| nulls.is_valid(row))
                    .then_some(word),
            );
            if self.open.len() == BLOCK_ROWS {
                self.close_block()?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        if !self.open.is_empty() {
            self.close_block()?;
        }
        self.out.write_all(&[0; PADDING_BYTES])?;
        write_numbers(&mut self.out, self.directory.as_flattened())?;
        Ok(self.out)
    }

    /// Turns floats of few decimal places into integers, if that keeps every bit. Returns the places.
    fn scale(&mut self) -> Option<u8> {
        let (data_type, is_float) = (
            &self.data_type,
            matches!(self.data_type, DataType::Float32 | DataType::Float64),
        );
        let scaled = |word: u64, places: u8| {
            let integer =
                (float_of_word(word, data_type) * 10f64.powi(places.into())).round() as i64;
            Some(integer as u64 ^ ZERO_WORD).filter(|&own| unscale(own, places, data_type) == word)
        };
        let fits = |&places: &u8| {
            is_float
                && self
                    .open
                    .iter()
                    .flatten()
                    .all(|&word| scaled(word, places).is_some())
        };
        let places = (0..=MOST_PLACES).find(fits)?;
        self.open
            .iter_mut()
            .for_each(|word| *word = word.and_then(|word| scaled(word, places)));
        Some(places)
    }

    fn close_block(&mut self) -> io::Result<()> {
        let places = self.scale();
        let words = || self.open.iter().flatten().copied();
        let (base, greatest) = (words().min().unwrap_or(0), words().max().unwrap_or(0));
        let common = words().try_fold(0, |step, word| {
            Some(greatest_divisor(word - base, step)).filter(|&step| step != 1)
        });
        let step = common.unwrap_or(1).max(1);
        let block = Block {
            base,
            step,
            top: (greatest - base) / step,
            has_nulls: self.open.contains(&None),
            places,
            start: 0,
        };
        if block.has_nulls {
            write_numbers(
                &mut self.out,
                &pack(self.open.iter().map(|word| word.is_some().into()), 1),
            )?;
        }
        let distances = self
            .open
            .iter()
            .map(|word| word.map_or(0, |word| word - base));
        let deltas = distances.map(|distance| if step == 1 { distance } else { distance / step });
        write_numbers(&mut self.out, &pack(deltas, bit_width(block.top)))?;
        self.directory.push(block.to_numbers());
        self.open.clear();
        Ok(())
    }
}

fn greatest_divisor(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

fn pack(values: impl ExactSizeIterator<Item = u64>, width: usize) -> Vec<u64> {
    let len = (values.len() * width).div_ceil(64);
    let mut words = vec![0; len + 2];
    for (index, value) in values.enumerate() {
        let shifted = u128::from(value) << (index * width % 64);
        words[index * width / 64] |= shifted as u64;
        words[index * width / 64 + 1] |= (shifted >> 64) as u64;
    }
    words.truncate(len);
    words
}

//! Columns that are not keys. Their rows are in the order of the tree's, and any can be fetched by number.

mod packed;
mod packer;
mod writer;

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, Decimal128Array, UInt32Array, make_array, new_null_array};
use arrow::compute::{TakeOptions, cast, take};
use arrow::datatypes::DataType;
use bytes::Bytes;
use datafusion::common::{Result, internal_err};

pub use packed::{BLOCK_ROWS, Packed, Picks, WordSet};
pub use writer::{AttributeWriter, Encoding, Written};

use super::arrays::gather;
use super::encoding::{
    KeyKind, Values, ZERO_WORD, array_of_words, strict_cast, value_type, without_dictionary, words,
};
use super::fields::read_values;
use super::ipc;
use super::part::Part;
use crate::quadtree::Corrupt;

#[derive(Debug)]
pub struct Attribute {
    pub data_type: DataType,
    pub rows: usize,
    pub storage: Storage,
}

#[derive(Debug)]
pub enum Storage {
    /// The keys of a type whose keys are words, or of decimals that fit in 64 bits.
    Words(Part<Packed>),
    /// Positions in a dictionary, which becomes an Arrow array when it is first used.
    Coded {
        codes: Part<Packed>,
        dictionary: Part<Arc<Values>>,
        decoded: OnceLock<ArrayRef>,
    },
    /// Arrow arrays, and the first row of each.
    Plain {
        blocks: Vec<Part<ArrayRef>>,
        starts: Vec<u32>,
    },
}

impl Attribute {
    /// Its numbers, if it is stored as such.
    pub fn packed(&self) -> Result<Option<&Packed>> {
        match &self.storage {
            Storage::Words(part) | Storage::Coded { codes: part, .. } => {
                part.get(|bytes| Packed::read(bytes, self.rows)).map(Some)
            }
            Storage::Plain { .. } => Ok(None),
        }
    }

    pub fn dictionary<'a>(&self, part: &'a Part<Arc<Values>>) -> Result<&'a Arc<Values>> {
        part.get(|mut bytes| {
            let values = read_values(&mut bytes)?;
            Corrupt::unless(
                bytes.is_empty() && values.suits(&self.data_type),
                "a column does not match its values",
            )?;
            Ok(Arc::new(values))
        })
    }

    /// The number of arrays of a plain column.
    pub fn blocks(&self) -> usize {
        if let Storage::Plain { blocks, .. } = &self.storage {
            blocks.len()
        } else {
            0
        }
    }

    /// One of the arrays of a plain column.
    pub fn block(&self, index: usize) -> Result<&ArrayRef> {
        let Storage::Plain { blocks, starts } = &self.storage else {
            return internal_err!("a packed column has no arrays");
        };
        blocks[index].get(|bytes: Bytes| {
            let len = starts.get(index + 1).map_or(self.rows, |&end| end as usize)
                - starts[index] as usize;
            let types = [&self.data_type, value_type(&self.data_type)];
            let array = ipc::read(bytes)?
                .1
                .pop()
                .filter(|array| array.len() == len && types.contains(&array.data_type()));
            array.ok_or_else(|| Corrupt("a block does not match its column".to_owned()))
        })
    }

    /// Its NULLs, if all of it that tells has been read.
    pub fn known_nulls(&self) -> Option<usize> {
        match &self.storage {
            Storage::Words(part) | Storage::Coded { codes: part, .. } => Some(part.peek()?.nulls),
            Storage::Plain { blocks, .. } => blocks
                .iter()
                .map(|block| Some(block.peek()?.logical_null_count()))
                .sum(),
        }
    }

    /// Reads and checks all of it.
    pub fn check(&self) -> Result<()> {
        match &self.storage {
            Storage::Plain { blocks, .. } => {
                (0..blocks.len()).try_for_each(|index| self.block(index).map(drop))
            }
            Storage::Coded { dictionary, .. } => {
                self.dictionary(dictionary).and(self.packed()).map(drop)
            }
            Storage::Words(_) => self.packed().map(drop),
        }
    }

    /// The positions among `picks` of the rows that are in `set`. Its keys are words, and it is no float.
    pub fn select(&self, picks: &Picks, set: &WordSet) -> Result<Vec<u32>> {
        if let Some(packed) = self.packed()? {
            return Ok(packed.select(picks, set));
        }
        let array = without_dictionary(&self.fetch(picks)?)?;
        let words = words(&array)?.into_iter().enumerate();
        Ok(words
            .filter(|&(at, word)| set.contains(array.is_valid(at).then_some(word)))
            .map(|(at, _)| at as u32)
            .collect())
    }

    pub fn fetch(&self, picks: &Picks) -> Result<ArrayRef> {
        let data_type = value_type(&self.data_type);
        let Some(packed) = self.packed()? else {
            return self.fetch_plain(picks);
        };
        let words = packed.words(picks, |word, places| {
            packer::unscale(word, places, data_type)
        });
        let nulls = packed.validity(picks);
        self.in_own_type(match &self.storage {
            Storage::Coded {
                dictionary,
                decoded,
                ..
            } => {
                let values = self.dictionary(dictionary)?;
                let decoded = match decoded.get() {
                    Some(array) => array,
                    None if values.len() == 0 => {
                        return Ok(new_null_array(&self.data_type, picks.len()));
                    }
                    None => {
                        let array = values.to_array(
                            &(0..values.len()).collect::<Vec<_>>(),
                            data_type,
                            false,
                        )?;
                        decoded.get_or_init(|| array)
                    }
                };
                let codes =
                    UInt32Array::new(words.into_iter().map(|code| code as u32).collect(), nulls);
                take(decoded, &codes, Some(TakeOptions { check_bounds: true }))?
            }
            _ if KeyKind::of(data_type) == Some(KeyKind::Word) => {
                array_of_words(data_type, words.into_iter(), nulls)?
            }
            _ => {
                let values = words
                    .into_iter()
                    .map(|word| i128::from((word ^ ZERO_WORD) as i64));
                Arc::new(
                    Decimal128Array::new(values.collect(), nulls).with_data_type(data_type.clone()),
                )
            }
        })
    }

    fn fetch_plain(&self, picks: &Picks) -> Result<ArrayRef> {
        let Storage::Plain { starts, .. } = &self.storage else {
            return internal_err!("a packed column has no arrays");
        };
        if let Picks::Span(rows) = picks
            && !rows.is_empty()
        {
            let index = starts.partition_point(|&start| start <= rows.start) - 1;
            if starts.get(index + 1).is_none_or(|&next| rows.end <= next) {
                return self.in_own_type(
                    self.block(index)?
                        .slice((rows.start - starts[index]) as usize, rows.len()),
                );
            }
        }
        let pick = |index: usize, rows: Vec<u32>| {
            Ok(take(self.block(index)?, &UInt32Array::from(rows), None)?)
        };
        if starts.len() == 1 {
            return self.in_own_type(pick(0, picks.to_vec())?);
        }
        self.in_own_type(gather(starts, &picks.to_vec(), &self.data_type, pick)?)
    }

    /// Gives values the Arrow dictionary that the column's type may have.
    fn in_own_type(&self, values: ArrayRef) -> Result<ArrayRef> {
        let DataType::Dictionary(key_type, _) = &self.data_type else {
            return Ok(values);
        };
        if *values.data_type() == self.data_type {
            return Ok(values);
        }
        // Arrow cannot find the distinct values of every type.
        cast(&values, &self.data_type).or_else(|_| {
            let keys =
                UInt32Array::new((0..values.len() as u32).collect(), values.nulls().cloned());
            let keys = strict_cast(&keys, key_type)?.to_data().into_builder();
            Ok(make_array(
                keys.data_type(self.data_type.clone())
                    .child_data(vec![values.to_data()])
                    .build()?,
            ))
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let of_numbers = |part: &Part<Packed>| part.size_in_bytes(|packed| packed.bytes.len());
        match &self.storage {
            Storage::Words(part) => of_numbers(part),
            Storage::Coded {
                codes, dictionary, ..
            } => of_numbers(codes) + dictionary.size_in_bytes(|values| values.size_in_bytes()),
            Storage::Plain { blocks, .. } => blocks
                .iter()
                .map(|block| block.size_in_bytes(|array| array.get_buffer_memory_size()))
                .sum(),
        }
    }
}

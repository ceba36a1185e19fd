//! Encoding an attribute from arrays in row order.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Decimal128Type};
use bytes::Bytes;
use datafusion::common::{Result, internal_datafusion_err};

use super::packer::Packer;
use super::{Attribute, Packed, Storage};
use crate::table::arrays::{compact, starts_of};
use crate::table::encoding::{Encoder, Values, ZERO_WORD, words};
use crate::table::part::Part;

/// How an attribute is to be stored. See [`Storage`].
#[derive(Clone, Debug)]
pub enum Encoding {
    Words,
    Coded(Arc<Values>),
    Plain,
}

pub struct AttributeWriter<'a, W> {
    /// Absent for a plain column.
    packer: Option<Packer<W>>,
    encoder: Option<Encoder<'a>>,
}

/// What an array has become.
pub enum Written {
    Packed,
    /// The next block of a plain column, which the caller keeps.
    Block(ArrayRef),
}

impl<'a, W: Write> AttributeWriter<'a, W> {
    /// Packed numbers go to `out`.
    pub fn new(encoding: &'a Encoding, data_type: &DataType, out: W) -> Self {
        Self {
            packer: (!matches!(encoding, Encoding::Plain))
                .then(|| Packer::new(out, data_type.clone())),
            encoder: if let Encoding::Coded(values) = encoding {
                Some(Encoder::new(values))
            } else {
                None
            },
        }
    }

    pub fn push(&mut self, array: &ArrayRef) -> Result<Written> {
        let Some(packer) = &mut self.packer else {
            return compact(array).map(Written::Block);
        };
        let words = match (&self.encoder, array.as_primitive_opt::<Decimal128Type>()) {
            (Some(encoder), _) => encoder.encode(array)?.into_iter().map(u64::from).collect(),
            (_, Some(decimals)) => decimals
                .values()
                .iter()
                .map(|&value| value as u64 ^ ZERO_WORD)
                .collect(),
            _ => words(array)?,
        };
        packer.push(&words, array.nulls())?;
        Ok(Written::Packed)
    }

    /// Returns `out`, unless the column is plain.
    pub fn finish(self) -> Result<Option<W>> {
        Ok(self.packer.map(Packer::finish).transpose()?)
    }
}

impl Attribute {
    /// Encodes a column of `data_type` in memory. Its `arrays` have no Arrow dictionary that keys can do without.
    pub fn encode(
        encoding: &Encoding,
        data_type: &DataType,
        arrays: impl Iterator<Item = Result<ArrayRef>>,
    ) -> Result<Self> {
        let stored_type = crate::table::encoding::value_type(data_type);
        let (mut writer, mut blocks, mut rows) = (
            AttributeWriter::new(encoding, stored_type, Vec::new()),
            Vec::new(),
            0,
        );
        for array in arrays {
            let array = array?;
            rows += array.len();
            if let Written::Block(block) = writer.push(&array)? {
                blocks.push(block);
            }
        }
        let Some(bytes) = writer.finish()? else {
            return Ok(Self::plain(data_type, blocks));
        };
        let packed = Packed::read(Bytes::from(bytes.into_boxed_slice()), rows);
        let packed = Part::ready(packed.map_err(|cause| internal_datafusion_err!("{}", cause.0))?);
        let storage = match encoding {
            Encoding::Coded(values) => Storage::Coded {
                codes: packed,
                dictionary: Part::ready(Arc::clone(values)),
                decoded: OnceLock::new(),
            },
            _ => Storage::Words(packed),
        };
        Ok(Self {
            data_type: data_type.clone(),
            rows,
            storage,
        })
    }

    /// A column of these arrays, none of which is empty.
    pub fn plain(data_type: &DataType, blocks: Vec<ArrayRef>) -> Self {
        Self {
            data_type: data_type.clone(),
            rows: blocks.iter().map(|block| block.len()).sum(),
            storage: Storage::Plain {
                starts: starts_of(blocks.iter().map(|block| block.len())),
                blocks: blocks.into_iter().map(Part::ready).collect(),
            },
        }
    }
}

//! A segment as bytes: its sections, and then a directory of them. `docs/file-format.md` specifies it.

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use bytes::Bytes;
use datafusion::common::Result;

use super::arrays::starts_of;
use super::attribute::{Attribute, Storage};
use super::columns::{Columns, MAX_KEYS};
use super::encoding::{KeyKind, MAX_VALUES, Values};
use super::fields::{
    read_number, read_profile, write_numbers, write_padding, write_profile, write_values,
};
use super::ipc;
use super::part::{Part, Section};
use super::segment::{KeySummary, Segment, Summary, distinct};
use super::spool::Spool;
use crate::quadtree::{Corrupt, MAX_ROWS};

/// Where a section is, and its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
    pub checksum: u32,
}

impl Extent {
    pub fn read(bytes: &mut Bytes) -> Result<Self, Corrupt> {
        let (start, len) = (
            read_number(bytes, usize::MAX / 2)? as u64,
            read_number(bytes, usize::MAX / 2)? as u64,
        );
        Ok(Self {
            start,
            len,
            checksum: read_number(bytes, u32::MAX as usize)? as u32,
        })
    }

    pub fn write(self, out: &mut dyn Write) -> io::Result<()> {
        write_numbers(out, &[self.start, self.len, self.checksum.into()])
    }

    pub fn end(self) -> u64 {
        (self.start + self.len).next_multiple_of(8)
    }

    pub fn section(self, bytes: &Bytes, path: &Arc<Path>) -> Result<Section, Corrupt> {
        Corrupt::unless(
            self.start.is_multiple_of(8) && self.end() <= bytes.len() as u64,
            "a section runs past the end",
        )?;
        let bytes = bytes.slice(self.start as usize..(self.start + self.len) as usize);
        Ok(Section {
            bytes,
            checksum: self.checksum,
            path: Arc::clone(path),
        })
    }
}

/// Writes sections one after another, each from a multiple of eight.
pub struct SectionWriter<'a> {
    out: &'a mut dyn Write,
    pub position: u64,
    hasher: crc32fast::Hasher,
}

impl Write for SectionWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.out.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        self.position += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl<'a> SectionWriter<'a> {
    pub fn new(out: &'a mut dyn Write, position: u64) -> Self {
        Self {
            out,
            position,
            hasher: crc32fast::Hasher::new(),
        }
    }

    pub fn section_with<T>(
        &mut self,
        write: impl FnOnce(&mut dyn Write) -> Result<T>,
    ) -> Result<(Extent, T)> {
        let start = self.position;
        self.hasher.reset();
        // Trees are written a word at a time.
        let mut buffered = io::BufWriter::with_capacity(1 << 16, &mut *self);
        let result = write(&mut buffered)?;
        buffered
            .into_inner()
            .map_err(io::IntoInnerError::into_error)?;
        let extent = Extent {
            start,
            len: self.position - start,
            checksum: self.hasher.clone().finalize(),
        };
        write_padding(self, extent.len)?;
        Ok((extent, result))
    }

    pub fn section(&mut self, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<Extent> {
        self.section_with(write).map(|(extent, ())| extent)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<Extent> {
        self.section(|out| Ok(out.write_all(bytes)?))
    }

    pub fn array(&mut self, array: &ArrayRef) -> Result<Extent> {
        self.bytes(&ipc::write_array(array)?)
    }

    pub fn values(&mut self, values: &Values, scratch: &Spool) -> Result<Extent> {
        self.section(|out| Ok(write_values(out, values, scratch)?))
    }
}

/// Its extents count from the start of the segment.
pub struct Directory {
    pub summary: Summary,
    pub index: Extent,
    pub attributes: Vec<StoredAttribute>,
}

pub enum StoredAttribute {
    Words(Extent),
    Coded {
        codes: Extent,
        dictionary: Extent,
    },
    /// Each block with its rows.
    Plain(Vec<(usize, Extent)>),
}

impl Directory {
    pub fn write(&self, out: &mut SectionWriter) -> Result<Extent> {
        let Summary {
            rows,
            points,
            full_points,
            keys,
        } = &self.summary;
        out.section(|out| {
            write_numbers(
                out,
                &[*rows, *points, *full_points].map(|count| count as u64),
            )?;
            for key in keys {
                write_numbers(
                    out,
                    &[key.dictionary as u64, key.len.into(), key.is_span.into()],
                )?;
                write_profile(out, key.profile)?;
            }
            self.index.write(out)?;
            Ok(self
                .attributes
                .iter()
                .try_for_each(|attribute| attribute.write(out))?)
        })
    }
}

impl StoredAttribute {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        match self {
            Self::Words(words) => write_numbers(out, &[0]).and_then(|()| words.write(out)),
            Self::Coded { codes, dictionary } => {
                write_numbers(out, &[1])?;
                codes.write(out).and_then(|()| dictionary.write(out))
            }
            Self::Plain(blocks) => {
                write_numbers(out, &[2, blocks.len() as u64])?;
                blocks.iter().try_for_each(|(rows, block)| {
                    write_numbers(out, &[*rows as u64]).and_then(|()| block.write(out))
                })
            }
        }
    }
}

/// The start of an index: each of the dimensions' `values` once.
pub fn write_dictionaries(
    out: &mut dyn Write,
    values: &[Arc<Values>],
    scratch: &Spool,
) -> io::Result<()> {
    let dictionaries = distinct(values);
    write_numbers(out, &[dictionaries.len() as u64])?;
    dictionaries
        .into_iter()
        .try_for_each(|values| write_values(out, values, scratch))
}

/// Returns where its directory is.
pub fn write_segment(segment: &Segment, out: &mut SectionWriter) -> Result<Extent> {
    let (index, scratch) = (segment.index()?, Spool::default());
    let index = out.section(|mut out| {
        write_dictionaries(out, &index.values, &scratch)?;
        Ok(index.tree.write(&mut out).map_err(io::Error::other)?)
    })?;
    let write = |attribute: &Attribute| {
        Ok(match (&attribute.storage, attribute.packed()?) {
            (Storage::Coded { dictionary, .. }, Some(codes)) => StoredAttribute::Coded {
                codes: out.bytes(&codes.bytes)?,
                dictionary: out.values(attribute.dictionary(dictionary)?, &scratch)?,
            },
            (_, Some(words)) => StoredAttribute::Words(out.bytes(&words.bytes)?),
            (_, None) => {
                let blocks = (0..attribute.blocks()).map(|index| {
                    attribute
                        .block(index)
                        .and_then(|block| Ok((block.len(), out.array(block)?)))
                });
                StoredAttribute::Plain(blocks.collect::<Result<_>>()?)
            }
        })
    };
    let attributes = segment
        .attributes
        .iter()
        .map(write)
        .collect::<Result<_>>()?;
    Directory {
        summary: segment.summary.clone(),
        index,
        attributes,
    }
    .write(out)
}

/// Reads the directory of the segment in `bytes`, and nothing else.
pub fn read_segment(
    columns: Arc<Columns>,
    bytes: &Bytes,
    directory: Extent,
    path: &Arc<Path>,
) -> Result<Segment, Corrupt> {
    let directory = &mut directory.section(bytes, path)?.checked()?;
    let rows = read_number(directory, MAX_ROWS)?;
    let points = read_number(directory, rows)?;
    let full_points = read_number(directory, points)?;
    let key = |_| {
        Ok(KeySummary {
            dictionary: read_number(directory, MAX_KEYS)?,
            len: read_number(directory, MAX_VALUES)? as u32,
            is_span: read_number(directory, 1)? == 1,
            profile: read_profile(directory)?,
        })
    };
    let keys = columns
        .keys
        .iter()
        .map(key)
        .collect::<Result<_, Corrupt>>()?;
    let section = |directory: &mut Bytes| Extent::read(directory)?.section(bytes, path);
    let index = Part::stored(section(directory)?);
    let attribute = |field: usize| {
        let (stored_type, is_decimal) = (
            columns.stored_type(field),
            matches!(columns.stored_type(field), DataType::Decimal128(..)),
        );
        let storage = match (read_number(directory, 2)?, KeyKind::of(stored_type)) {
            (0, Some(kind)) if kind == KeyKind::Word || is_decimal => {
                Storage::Words(Part::stored(section(directory)?))
            }
            (1, Some(KeyKind::Bytes)) if !is_decimal => Storage::Coded {
                codes: Part::stored(section(directory)?),
                dictionary: Part::stored(section(directory)?),
                decoded: OnceLock::new(),
            },
            (2, _) => {
                let blocks = (0..read_number(directory, rows)?).map(|_| {
                    Ok((
                        read_number(directory, rows)?,
                        Part::stored(section(directory)?),
                    ))
                });
                let (lens, blocks): (Vec<usize>, _) = blocks.collect::<Result<_, Corrupt>>()?;
                Corrupt::unless(
                    !lens.contains(&0) && lens.iter().sum::<usize>() == rows,
                    "a column has the wrong length",
                )?;
                Storage::Plain {
                    blocks,
                    starts: starts_of(lens.into_iter()),
                }
            }
            _ => {
                return Err(Corrupt(
                    "a column's encoding does not suit its type".to_owned(),
                ));
            }
        };
        Ok(Attribute {
            data_type: columns.data_type(field).clone(),
            rows,
            storage,
        })
    };
    let attributes = columns
        .attributes()
        .map(attribute)
        .collect::<Result<_, _>>()?;
    Corrupt::unless(directory.is_empty(), "there are bytes after a directory")?;
    Ok(Segment::stored(
        columns,
        Summary {
            rows,
            points,
            full_points,
            keys,
        },
        index,
        attributes,
    ))
}

//! The kinds of field that stored tables are made of. `docs/file-format.md` specifies them.

use std::io::{self, Write};

use arrow::array::{Array, LargeBinaryArray};
use arrow::buffer::{Buffer, OffsetBuffer};
use bytes::Bytes;
use sucds::Serializable;

use super::encoding::{MAX_VALUES, Values};
use super::profile::Profile;
use crate::quadtree::{Corrupt, PackedInts, PackedWriter, Scratch};

impl From<arrow::error::ArrowError> for Corrupt {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self(error.to_string())
    }
}

pub fn read_number(bytes: &mut Bytes, limit: usize) -> Result<usize, Corrupt> {
    let number = u64::deserialize_from_bytes(bytes)?;
    Corrupt::unless(number <= limit as u64, "a count is out of range")?;
    Ok(number as usize)
}

pub fn read_blob(bytes: &mut Bytes) -> Result<Bytes, Corrupt> {
    let len = read_number(bytes, bytes.len())?;
    Corrupt::unless(
        len.next_multiple_of(8) <= bytes.len(),
        "a section runs past the end",
    )?;
    Ok(bytes.split_to(len.next_multiple_of(8)).slice(..len))
}

pub fn read_values(bytes: &mut Bytes) -> Result<Values, Corrupt> {
    let values = match read_number(bytes, 2)? {
        0 => {
            let (first, len) = (
                u64::deserialize_from_bytes(bytes)?,
                read_number(bytes, MAX_VALUES)? as u32,
            );
            Corrupt::unless(
                first.checked_add(len.saturating_sub(1).into()).is_some(),
                "a span of values overflows",
            )?;
            Values::Span { first, len }
        }
        1 => Values::Words(PackedInts::read(bytes, 1)?),
        _ => {
            let (ends, data) = (PackedInts::read(bytes, 0)?.to_vec(), read_blob(bytes)?);
            Corrupt::unless(
                ends.last().copied().unwrap_or(0) == data.len() as u64,
                "a dictionary has the wrong length",
            )?;
            let offsets = std::iter::once(0).chain(ends.into_iter().map(|end| end as i64));
            let keys = LargeBinaryArray::try_new(
                OffsetBuffer::new(offsets.collect()),
                Buffer::from(data),
                None,
            )?;
            Corrupt::unless(
                (1..keys.len()).all(|at| keys.value(at - 1) < keys.value(at)),
                "a dictionary is out of order",
            )?;
            Values::Bytes(keys)
        }
    };
    Ok(values)
}

pub fn read_profile(bytes: &mut Bytes) -> Result<Profile, Corrupt> {
    let mut next = || read_number(bytes, u32::MAX as usize).map(|number| number as u32);
    Ok(Profile {
        nulls: next()?,
        distinct: next()?,
        heaviest: next()?,
        bounds: [next()?, next()?],
    })
}

pub fn write_profile(
    out: &mut dyn Write,
    Profile {
        nulls,
        distinct,
        heaviest,
        bounds: [low, high],
    }: Profile,
) -> io::Result<()> {
    write_numbers(out, &[nulls, distinct, heaviest, low, high].map(u64::from))
}

pub fn write_numbers(out: &mut dyn Write, numbers: &[u64]) -> io::Result<()> {
    out.write_all(bytemuck::cast_slice(numbers))
}

/// Writes the zeros that follow `len` bytes, up to a multiple of eight.
pub fn write_padding(out: &mut dyn Write, len: u64) -> io::Result<()> {
    out.write_all(&[0; 8][..(len.next_multiple_of(8) - len) as usize])
}

pub fn write_values(
    mut out: &mut dyn Write,
    values: &Values,
    scratch: &impl Scratch,
) -> io::Result<()> {
    match values {
        Values::Span { first, len } => write_numbers(out, &[0, *first, (*len).into()]),
        Values::Words(words) => {
            write_numbers(out, &[1]).and_then(|()| words.write(&mut out).map_err(io::Error::other))
        }
        Values::Bytes(keys) => {
            let (mut ends, data) = (PackedWriter::new(scratch), keys.value_data());
            keys.value_offsets()[1..]
                .iter()
                .try_for_each(|&end| ends.push(end as u64))?;
            write_numbers(out, &[2])?;
            ends.finish(out)?;
            write_numbers(out, &[data.len() as u64])?;
            out.write_all(data)?;
            write_padding(out, data.len() as u64)
        }
    }
}

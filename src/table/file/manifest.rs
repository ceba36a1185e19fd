//! The record at the end of a file, which says what the table is made of.

use std::io::{self, Write};

use bytes::Bytes;

use crate::quadtree::Corrupt;
use crate::table::columns::MAX_KEYS;
use crate::table::fields::{read_number, write_numbers};
use crate::table::part::has_checksum;
use crate::table::stored::Extent;

/// Segments grow by a factor, and so do the lists of their deleted rows, so there are few of either.
const MOST_PARTS: usize = 64;

#[derive(Clone, Debug)]
pub struct Manifest {
    pub schema: Extent,
    pub keys: Vec<usize>,
    /// One for each layer.
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// Where the segment starts. It ends with its directory, whose extent counts from there.
    pub start: u64,
    pub directory: Extent,
    /// Lists of 32-bit row numbers.
    pub deleted: Vec<Extent>,
}

impl Manifest {
    /// Reads the manifest at the end of `file`, whose header has its `checksum`.
    pub fn read(file: &Bytes, checksum: u32) -> Result<Self, Corrupt> {
        let len = file.last_chunk().map(|len| u64::from_le_bytes(*len));
        let start = len.and_then(|len| (file.len() as u64).checked_sub(len.checked_add(8)?));
        let bytes = start
            .map(|start| file.slice(start as usize..))
            .filter(|bytes| has_checksum(bytes, checksum));
        let bytes = &mut bytes.ok_or_else(|| Corrupt("its checksum does not match".to_owned()))?;
        let schema = Extent::read(bytes)?;
        let keys =
            (0..read_number(bytes, MAX_KEYS)?).map(|_| read_number(bytes, u32::MAX as usize));
        let keys = keys.collect::<Result<_, _>>()?;
        let entries = (0..read_number(bytes, MOST_PARTS)?).map(|_| {
            let (start, directory) = (read_number(bytes, file.len())? as u64, Extent::read(bytes)?);
            let deleted = (0..read_number(bytes, MOST_PARTS)?).map(|_| Extent::read(bytes));
            Ok(Entry {
                start,
                directory,
                deleted: deleted.collect::<Result<_, _>>()?,
            })
        });
        let entries: Vec<Entry> = entries.collect::<Result<_, Corrupt>>()?;
        Corrupt::unless(
            bytes.len() == 8 && !entries.is_empty(),
            "its manifest is malformed",
        )?;
        Ok(Self {
            schema,
            keys,
            entries,
        })
    }

    /// Its bytes, and then their number.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let mut out = Vec::new();
        self.schema.write(&mut out)?;
        write_numbers(&mut out, &[self.keys.len() as u64])?;
        self.keys
            .iter()
            .try_for_each(|&key| write_numbers(&mut out, &[key as u64]))?;
        write_numbers(&mut out, &[self.entries.len() as u64])?;
        for Entry {
            start,
            directory,
            deleted,
        } in &self.entries
        {
            write_numbers(&mut out, &[*start])?;
            directory.write(&mut out)?;
            write_numbers(&mut out, &[deleted.len() as u64])?;
            deleted.iter().try_for_each(|list| list.write(&mut out))?;
        }
        out.write_all(&out.len().to_le_bytes())?;
        Ok(out)
    }
}

impl Entry {
    pub fn is_same_segment(&self, other: &Self) -> bool {
        (self.start, self.directory) == (other.start, other.directory)
    }

    /// The bytes of the file that it uses.
    pub fn bytes(&self) -> u64 {
        self.directory.end() + self.deleted.iter().map(|list| list.len).sum::<u64>()
    }
}

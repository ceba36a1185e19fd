//! A file's header, which tells its versions apart.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use sucds::Serializable;

use crate::quadtree::Corrupt;

/// Its line endings and end-of-file mark expose a transfer in text mode.
pub const MAGIC: [u8; 8] = *b"QDAG\r\n\x1a\n";
/// The version of the format that is written.
pub const FORMAT: u32 = 3;
pub const HEADER_BYTES: usize = 24;

/// Identifies the contents of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct FileVersion {
    pub path: PathBuf,
    pub format: u32,
    pub bytes: u64,
    pub checksum: u32,
}

impl FileVersion {
    /// What a file of `len` bytes that begins with `start` says of itself.
    pub fn parse(path: &Path, start: &[u8], len: u64) -> Result<Self, Corrupt> {
        let unless = |holds: bool, cause: &dyn Fn() -> String| {
            if holds { Ok(()) } else { Err(Corrupt(cause())) }
        };
        Corrupt::unless(
            start
                .iter()
                .zip(MAGIC)
                .all(|(found, expected)| *found == expected),
            "it is not a .qdag file",
        )?;
        unless(start.len() >= HEADER_BYTES, &|| {
            format!("it is cut short, at {len} bytes")
        })?;
        let mut fields = &start[MAGIC.len()..];
        let (format, checksum) = (
            u32::deserialize_from(&mut fields)?,
            u32::deserialize_from(&mut fields)?,
        );
        let bytes = u64::deserialize_from(&mut fields)?;
        unless(format <= FORMAT, &|| {
            format!(
                "its format version is {format}, newer than this release's {FORMAT}; upgrade datafusion-qdag"
            )
        })?;
        Corrupt::unless(format > 0, "it is corrupt: its format version is 0")?;
        unless(len >= bytes, &|| {
            format!("it is cut short, at {len} of {bytes} bytes")
        })?;
        // From version 2 on, more bytes are those of a write that has not been committed.
        let is_sound = bytes >= HEADER_BYTES as u64 && (len == bytes || format > 1);
        unless(is_sound, &|| {
            format!("it is corrupt: it has {len} bytes, but its header says {bytes}")
        })?;
        Ok(Self {
            path: path.to_owned(),
            format,
            bytes,
            checksum,
        })
    }

    /// What the header of the file at `path` says now.
    pub fn at(path: &Path) -> Option<Self> {
        let (mut file, mut header) = (File::open(path).ok()?, [0; HEADER_BYTES]);
        file.read_exact(&mut header).ok()?;
        Self::parse(path, &header, file.metadata().ok()?.len()).ok()
    }

    pub fn header(&self) -> Vec<u8> {
        [
            &MAGIC[..],
            &self.format.to_le_bytes(),
            &self.checksum.to_le_bytes(),
            &self.bytes.to_le_bytes(),
        ]
        .concat()
    }

    /// Whether there is another version at `path` now. A deleted file stays readable through its mapping.
    pub fn is_replaced(&self, path: &Path) -> bool {
        Self::at(path).map_or_else(
            || path.exists(),
            |present| present.header() != self.header(),
        )
    }

    /// Whether it was read from `path`, by whatever name.
    pub fn is_of(&self, path: &Path) -> bool {
        // A writer may replace the file between the two looks that `is_same_file` takes.
        let real_paths = || self.path.canonicalize().ok().zip(path.canonicalize().ok());
        self.path == path
            || real_paths().is_some_and(|(own, other)| own == other)
            || same_file::is_same_file(&self.path, path).unwrap_or(false)
    }
}

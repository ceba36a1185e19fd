//! A file's header, which tells its versions apart.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use sucds::Serializable;

/// Its line endings and end-of-file mark expose a transfer in text mode.
pub const MAGIC: [u8; 8] = *b"QDAG\r\n\x1a\n";
/// The version of the format.
pub const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 24;

/// Identifies the contents of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "distributed", derive(serde::Serialize, serde::Deserialize))]
pub struct FileVersion {
    pub path: PathBuf,
    pub bytes: u64,
    pub checksum: u32,
}

impl FileVersion {
    /// What the header of the file at `path` says now.
    pub fn at(path: &Path) -> Option<Self> {
        let mut header = [0; HEADER_BYTES];
        File::open(path).ok()?.read_exact(&mut header).ok()?;
        let mut fields = &header[MAGIC.len() + size_of_val(&VERSION)..];
        let (checksum, bytes) = (
            u32::deserialize_from(&mut fields).ok()?,
            u64::deserialize_from(&mut fields).ok()?,
        );
        Some(Self {
            path: path.to_owned(),
            bytes,
            checksum,
        })
        .filter(|version| version.header() == header)
    }

    pub fn header(&self) -> Vec<u8> {
        [
            &MAGIC[..],
            &VERSION.to_le_bytes(),
            &self.checksum.to_le_bytes(),
            &self.bytes.to_le_bytes(),
        ]
        .concat()
    }

    /// Whether there is another file at `path` now. A deleted one stays readable through its mapping.
    pub fn is_replaced(&self, path: &Path) -> bool {
        let Ok(metadata) = path.metadata() else {
            return false;
        };
        metadata.len() != self.bytes
            || Self::at(path).is_none_or(|present| present.header() != self.header())
    }

    /// Whether it was read from `path`, by whatever name.
    pub fn is_of(&self, path: &Path) -> bool {
        self.path == path || same_file::is_same_file(&self.path, path).unwrap_or(false)
    }
}

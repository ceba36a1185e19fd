//! Parts of a stored table, each of which is checked when it is first used.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use crate::quadtree::Corrupt;

/// An error that names a file.
pub fn file_error(action: &str, path: &Path, cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("cannot {action} {}: {cause}", path.display())
}

/// A fuzzer cannot forge checksums, and would never get past them.
pub fn has_checksum(bytes: &[u8], checksum: u32) -> bool {
    cfg!(fuzzing) || crc32fast::hash(bytes) == checksum
}

/// Stored bytes that have not been checked.
#[derive(Clone, Debug)]
pub struct Section {
    pub bytes: Bytes,
    pub checksum: u32,
    /// For messages.
    pub path: Arc<Path>,
}

impl Section {
    pub fn checked(&self) -> Result<Bytes, Corrupt> {
        Corrupt::unless(
            has_checksum(&self.bytes, self.checksum),
            "its checksum does not match",
        )?;
        Ok(self.bytes.clone())
    }
}

#[derive(Debug)]
pub struct Part<T> {
    /// Absent if it was made in memory.
    section: Option<Section>,
    value: OnceLock<Result<T, Corrupt>>,
}

impl<T> Part<T> {
    pub fn ready(value: T) -> Self {
        Self {
            section: None,
            value: OnceLock::from(Ok(value)),
        }
    }

    pub fn stored(section: Section) -> Self {
        Self {
            section: Some(section),
            value: OnceLock::new(),
        }
    }

    /// Its value, if that has been read.
    pub fn peek(&self) -> Option<&T> {
        self.value.get()?.as_ref().ok()
    }

    /// Its value. The first call checks the stored bytes, and has `read` make it of them.
    pub fn get(&self, read: impl FnOnce(Bytes) -> Result<T, Corrupt>) -> Result<&T> {
        let bytes = || {
            self.section
                .as_ref()
                .map_or(Ok(Bytes::new()), Section::checked)
        };
        self.value
            .get_or_init(|| bytes().and_then(read))
            .as_ref()
            .map_err(|cause| self.damage(cause))
    }

    pub fn damage(&self, Corrupt(cause): &Corrupt) -> DataFusionError {
        let path = self
            .section
            .as_ref()
            .map_or(Path::new("a table"), |section| &section.path);
        file_error("read", path, format!("it is corrupt: {cause}"))
    }

    /// The bytes that it takes, given those of a value in memory.
    pub fn size_in_bytes(&self, of_value: impl FnOnce(&T) -> usize) -> usize {
        self.section.as_ref().map_or_else(
            || self.peek().map_or(0, of_value),
            |section| section.bytes.len(),
        )
    }
}

//! The right to change a file, among threads and processes.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use crate::table::part::file_error;
use crate::table::version::FileVersion;

/// The error of a statement that would replace rows that it has not seen.
pub fn changed_meanwhile(table: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!(
        "another writer changed {table} after this statement read it, so nothing was written; run the statement again"
    )
}

/// The system releases it if its holder dies.
pub struct Lock {
    path: PathBuf,
    file: same_file::Handle,
}

impl Lock {
    pub fn acquire(path: &Path) -> Result<Self> {
        let acquire = || loop {
            // Through a link, it is the target that is replaced.
            let path = path.canonicalize()?;
            let file = File::options().read(true).write(true).open(&path)?;
            file.lock()?;
            // The writer that we waited for has renamed a new file over the one we hold.
            let file = same_file::Handle::from_file(file)?;
            if file == same_file::Handle::from_path(&path)? {
                return io::Result::Ok(Self { path, file });
            }
        };
        acquire().map_err(|error| file_error("write", path, error))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Fails unless the file is still each of the versions that were `read`.
    pub fn require<'a>(&self, read: impl IntoIterator<Item = &'a FileVersion>) -> Result<()> {
        match read
            .into_iter()
            .any(|version| version.is_replaced(&self.path))
        {
            true => Err(changed_meanwhile(self.path.display())),
            false => Ok(()),
        }
    }
}

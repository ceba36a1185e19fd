//! The right to change a file, among threads and processes.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use same_file::Handle;
use tokio::sync::oneshot;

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
    file: Handle,
}

impl Lock {
    pub async fn acquire(path: &Path) -> Result<Self> {
        loop {
            let locked = Self::open_locked(path).await;
            let lock = locked.map_err(|error| file_error("write", path, error))?;
            // The writer that we waited for may have renamed a new file over the one we hold.
            if lock.is_in_place()? {
                return Ok(lock);
            }
        }
    }

    async fn open_locked(path: &Path) -> io::Result<Self> {
        // Through a link, it is the target that is replaced.
        let path = path.canonicalize()?;
        let file = Handle::from_file(File::options().read(true).write(true).open(&path)?)?;
        let lock = Self { path, file };
        match lock.file().try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {}
        }
        // Waiters must not fill the runtime's blocking pool, as the holder needs it to finish.
        let (sender, receiver) = oneshot::channel();
        std::thread::Builder::new().spawn(move || {
            let locked = lock.file().lock();
            // If the statement was cancelled, this drops the lock.
            let _ = sender.send(locked.map(|()| lock));
        })?;
        receiver.await.map_err(io::Error::other)?
    }

    /// Whether the locked file is still the one at its path.
    fn is_in_place(&self) -> Result<bool> {
        let present = Handle::from_path(&self.path);
        Ok(self.file == present.map_err(|error| file_error("write", &self.path, error))?)
    }

    /// Fails if the locked file has been replaced or removed, which takes no lock.
    pub fn require_in_place(&self) -> Result<()> {
        match self.is_in_place()? {
            true => Ok(()),
            false => Err(changed_meanwhile(self.path.display())),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Whether the file has other hard links.
    #[cfg(unix)]
    pub(super) fn has_other_names(&self) -> bool {
        use std::os::unix::fs::MetadataExt;
        self.file().metadata().is_ok_and(|file| file.nlink() > 1)
    }

    #[cfg(not(unix))]
    pub(super) fn has_other_names(&self) -> bool {
        false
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

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing the file is not enough: a process that was forked meanwhile has it open too.
        let _ = self.file().unlock();
    }
}

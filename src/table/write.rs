//! The atomic replacement of a file, among threads and processes.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use tempfile::NamedTempFile;

use super::builder::Builder;
use super::file::{self, file_error};
use super::reads::Reads;
use super::sink::{Commit, Target};
use super::snapshot::Snapshot;
use super::version::{FileVersion, MAGIC};

/// The error of a statement that would replace rows that it has not seen.
pub fn changed_meanwhile(table: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!(
        "another writer changed {table} after this statement read it, so nothing was written; run the statement again"
    )
}

/// The file that a COPY writes.
#[derive(Debug)]
pub struct FileTarget {
    path: PathBuf,
    /// The rows were computed from these versions of the file, so they may replace no other.
    read: Vec<FileVersion>,
}

impl FileTarget {
    pub fn new(path: PathBuf, reads: &Reads) -> Self {
        Self {
            read: reads.versions_at(&path),
            path,
        }
    }
}

impl Target for FileTarget {
    fn describe(&self) -> String {
        format!("file={}", self.path.display())
    }

    fn stage(&self, rows: Builder) -> Result<Commit> {
        let snapshot = rows.finish()?;
        let staged = if self.path.exists() {
            let lock = Lock::acquire(&self.path)?;
            lock.require(&self.read)?;
            lock.stage(&snapshot)?
        } else {
            Staged::new_file(&snapshot, &self.path)?
        };
        Ok(Box::new(|| staged.commit()))
    }
}

/// A whole, synced file beside its place. It is deleted unless it is committed.
pub struct Staged {
    new: NamedTempFile,
    path: PathBuf,
    /// On the file that it replaces, if there is one.
    lock: Option<Lock>,
}

impl Staged {
    /// For a `path` where there is no file yet.
    pub fn new_file(snapshot: &Snapshot, path: &Path) -> Result<Self> {
        let new =
            std::fs::create_dir_all(folder_of(path)).and_then(|()| write_beside(snapshot, path));
        Ok(Self {
            new: new.map_err(|error| file_error("write", path, error))?,
            path: path.to_owned(),
            lock: None,
        })
    }

    pub fn open(&self) -> Result<Snapshot> {
        file::open_as(self.new.path(), &self.path)
    }

    /// Readers see the old file or the new one, whole, whenever the writer stops.
    pub fn commit(self) -> Result<()> {
        match self.rename()? {
            // Another writer has made the file meanwhile.
            Some(Self { new, path, .. }) => Lock::acquire(&path)?.adopt(new)?.commit(),
            None => Ok(()),
        }
    }

    /// As [`Self::commit`], but keeps a file that another writer has made meanwhile.
    pub fn commit_unless_present(self) -> Result<()> {
        self.rename().map(drop)
    }

    /// Gives itself back if there is a file in its place that it has no lock on.
    fn rename(self) -> Result<Option<Self>> {
        let Self { new, path, lock } = self;
        let renamed = if lock.is_some() {
            new.persist(&path)
        } else {
            new.persist_noclobber(&path)
        };
        match renamed {
            Err(failure)
                if lock.is_none()
                    && failure.error.kind() == ErrorKind::AlreadyExists
                    && path.exists() =>
            {
                Ok(Some(Self {
                    new: failure.file,
                    path,
                    lock,
                }))
            }
            Err(failure) => Err(file_error("write", &path, failure.error)),
            Ok(_) => sync_folder(&path)
                .map(|()| None)
                .map_err(|error| file_error("write", &path, error)),
        }
    }
}

/// The right to replace a file, among all threads and processes. The system releases it
/// if its holder dies.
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

    /// Writes the file's next version beside it.
    pub fn stage(self, snapshot: &Snapshot) -> Result<Staged> {
        let new = write_beside(snapshot, &self.path)
            .map_err(|error| file_error("write", &self.path, error))?;
        self.adopt(new)
    }

    fn adopt(self, new: NamedTempFile) -> Result<Staged> {
        let prepare = || {
            if is_source_file(self.file.as_file(), &self.path)? {
                return Err(io::Error::other(
                    "it exists and is not a .qdag file; remove it, or choose another name",
                ));
            }
            new.as_file()
                .set_permissions(self.file.as_file().metadata()?.permissions())
        };
        prepare().map_err(|error| file_error("write", &self.path, error))?;
        Ok(Staged {
            new,
            path: self.path.clone(),
            lock: Some(self),
        })
    }
}

/// Whether a file holds something other than a table of ours, whole or damaged.
fn is_source_file(file: &File, path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    io::Read::read_to_end(&mut io::Read::take(file, MAGIC.len() as u64), &mut start)?;
    Ok(!MAGIC.starts_with(&start) && !file::has_extension(path))
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// A synced file in the folder of `path`, which is deleted unless it is persisted.
fn write_beside(snapshot: &Snapshot, path: &Path) -> io::Result<NamedTempFile> {
    let create = |path: &Path| File::options().write(true).create_new(true).open(path);
    let mut new = tempfile::Builder::new()
        .prefix(".qdag-")
        .suffix(".tmp")
        .make_in(folder_of(path), create)?;
    file::write(snapshot, new.as_file_mut())?;
    new.as_file().sync_all()?;
    Ok(new)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(folder_of(path))?.sync_all()
    } else {
        Ok(())
    }
}

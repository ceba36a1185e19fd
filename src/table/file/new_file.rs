//! A file that gets its name only once it is whole.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};

use datafusion::common::Result;
use tempfile::TempPath;

use super::lock::Lock;
use super::{access, unnamed};
use crate::table::part::file_error;
use crate::table::version::MAGIC;

/// Dropping it deletes it.
pub struct NewFile {
    /// Where it is to go.
    path: PathBuf,
    file: File,
    /// A file that has none vanishes even if the process is killed.
    temporary_name: Option<TempPath>,
}

impl NewFile {
    /// An empty file in the folder of `path`. If it is to replace one, it is private until then.
    pub(super) fn beside(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.write(true);
        #[cfg(unix)]
        if path.exists() {
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        let (file, temporary_name) = match unnamed::create(folder_of(path), &options) {
            Some(file) => (file, None),
            None => {
                options.create_new(true);
                let (file, name) =
                    with_temporary_name(path, |name| options.open(name)).map_err(|error| {
                        io::Error::new(
                            error.kind(),
                            format!("no new file can be made in its folder: {error}"),
                        )
                    })?;
                (file, Some(name))
            }
        };
        Ok(Self {
            path: path.to_owned(),
            file,
            temporary_name,
        })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// Puts it in its place, or gives it back if a file is there.
    pub fn commit_unless_present(mut self) -> Result<Option<Self>> {
        let folder = Folder::of(&self.path)?;
        let named = match self.temporary_name.take() {
            Some(name) => name.persist_noclobber(&self.path).map_err(|failure| {
                self.temporary_name = Some(failure.path);
                failure.error
            }),
            None => unnamed::link(&self.file, &self.path),
        };
        match named {
            Ok(()) => {
                warn_unless_synced(&self.path, folder.sync());
                Ok(None)
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists && self.path.exists() => {
                Ok(Some(self))
            }
            Err(error) => Err(file_error("write", &self.path, error)),
        }
    }

    /// Puts it in the place of the locked file.
    pub fn replace(self, lock: &Lock) -> Result<()> {
        let path = lock.path();
        let failure = |error: io::Error| file_error("write", path, error);
        refuse_other_files(lock)?;
        let folder = Folder::of(path)?;
        access::copy(lock, &self.file).map_err(failure)?;
        // Only a rename replaces a file in one step, and it needs a name to start from.
        let name = match self.temporary_name {
            Some(name) => name,
            None => {
                let link = |name: &Path| unnamed::link(&self.file, name);
                with_temporary_name(path, link).map_err(failure)?.1
            }
        };
        lock.require_in_place()?;
        name.persist(path)
            .map_err(|refusal| failure(refusal.error))?;
        warn_unless_synced(path, folder.sync());
        Ok(())
    }
}

/// Has `make` create a file beside `path`, under a name that is free.
fn with_temporary_name<T>(
    path: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<(T, TempPath)> {
    let made = tempfile::Builder::new()
        .prefix(".qdag-")
        .suffix(".tmp")
        .make_in(folder_of(path), make)?;
    Ok(made.into_parts())
}

/// Fails if the locked file holds something other than a table of ours, whole or damaged.
fn refuse_other_files(lock: &Lock) -> Result<()> {
    let mut file = lock.file();
    let mut start = Vec::new();
    let read = file
        .rewind()
        .and_then(|()| file.take(MAGIC.len() as u64).read_to_end(&mut start));
    read.map_err(|error| file_error("write", lock.path(), error))?;
    if MAGIC.starts_with(&start) || super::has_extension(lock.path()) {
        return Ok(());
    }
    Err(file_error(
        "write",
        lock.path(),
        "it exists and is not a .qdag file; remove it, or choose another name",
    ))
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// A folder to sync, where the system needs that. It is opened while a failure still changes nothing.
struct Folder(Option<File>);

impl Folder {
    fn of(path: &Path) -> Result<Self> {
        let opened = cfg!(unix).then(|| File::open(folder_of(path))).transpose();
        opened.map(Self).map_err(|error| {
            file_error("write", path, format!("its folder cannot be read: {error}"))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.0.as_ref().map_or(Ok(()), File::sync_all)
    }
}

/// Once readers see a version, its write has happened, and an error would say that it has not.
pub(super) fn warn_unless_synced(path: &Path, synced: io::Result<()>) {
    if let Err(error) = synced {
        log::warn!(
            "{} was written, but a crash of the system may undo that, as syncing it failed: {error}",
            path.display()
        );
    }
}

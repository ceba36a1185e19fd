//! A worker's data folder.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

use crate::table::file::OpenFile;
use crate::table::{FileVersion, Snapshot, file_error};

#[derive(Debug)]
pub struct DataFolder {
    root: PathBuf,
    /// Files stay mapped, so that their parts are checked once.
    open: Mutex<HashMap<PathBuf, OpenFile>>,
}

impl DataFolder {
    pub fn new(path: &Path) -> Result<Self> {
        let root = path
            .canonicalize()
            .map_err(|error| file_error("use the data folder", path, error))?;
        if root.is_dir() {
            Ok(Self {
                root,
                open: Mutex::default(),
            })
        } else {
            Err(file_error(
                "use the data folder",
                path,
                "it is not a folder",
            ))
        }
    }

    /// This folder's copy of a coordinator's file. The folder may be mounted elsewhere here,
    /// so every ending of the path is tried within it, longest first.
    pub fn find(&self, wanted: &FileVersion) -> Result<Arc<Snapshot>> {
        let names = wanted
            .path
            .components()
            .rev()
            .take_while(|part| matches!(part, Component::Normal(_)));
        let names: Vec<Component> = names.collect::<Vec<_>>().into_iter().rev().collect();
        let copies = (0..names.len()).filter_map(|skipped| {
            self.root
                .join(names[skipped..].iter().collect::<PathBuf>())
                .canonicalize()
                .ok()
        });
        let mut failure = exec_err!(
            "{} is outside the worker's data folder, which has no file of that name",
            wanted.path.display()
        );
        // A link may lead out of the folder.
        for path in copies.filter(|path| path.starts_with(&self.root)) {
            failure = match self.open(&path) {
                Ok(copy)
                    if copy.file().is_some_and(|own| {
                        (own.bytes, own.checksum) == (wanted.bytes, wanted.checksum)
                    }) =>
                {
                    return Ok(copy);
                }
                Ok(_) => exec_err!(
                    "the worker's {} is a different version from the coordinator's; copy the file to it again",
                    path.display()
                ),
                Err(error) => Err(error),
            };
        }
        failure
    }

    fn open(&self, path: &Path) -> Result<Arc<Snapshot>> {
        let mut open = self.open.lock();
        let is_current = |path: &Path, file: &OpenFile| {
            path.exists()
                && file
                    .snapshot
                    .file()
                    .is_some_and(|version| !version.is_replaced(path))
        };
        let earlier = open.remove(path);
        open.retain(|path, file| is_current(path, file));
        let file = match earlier {
            Some(file) if is_current(path, &file) => file,
            earlier => OpenFile::open(path, earlier.as_ref())?,
        };
        Ok(Arc::clone(
            &open.entry(path.to_owned()).or_insert(file).snapshot,
        ))
    }
}

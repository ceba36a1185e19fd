//! Writing a file's next version. Readers see the old one or the new one, whole, whenever the writer stops.
//!
//! A small change is appended, and counts once the header says so. Any other is a new file, which is
//! renamed over the old. So is any change to a file with other hard links, which keep the old version.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result};

use super::lock::Lock;
use super::manifest::{Entry, Manifest};
use super::new_file::{NewFile, folder_of, warn_unless_synced};
use super::open::OpenFile;
use crate::quadtree::RowSet;
use crate::table::build::Builder;
use crate::table::ipc;
use crate::table::part::file_error;
use crate::table::snapshot::Layer;
use crate::table::stored::{Extent, SectionWriter, write_segment};
use crate::table::version::{FORMAT, FileVersion, HEADER_BYTES};

/// What a version is made of.
pub struct Contents {
    /// The first layers of the present version, with the rows that are deleted from them now.
    pub kept: Vec<Layer>,
    /// The rows of one more, which is left out if it is empty and not the only one.
    pub added: Builder,
}

impl Contents {
    pub fn adds_a_layer(&self) -> bool {
        self.kept.is_empty() || self.added.rows() > 0
    }
}

/// A version that is whole and synced, and that no reader sees yet. Dropping it undoes it.
pub struct Staged {
    path: PathBuf,
    change: Change,
    /// The directory of the segment that was built for it.
    built: Option<Extent>,
}

enum Change {
    /// With the lock on the file that it replaces.
    Rewritten(NewFile, Lock),
    Appended(Tail, FileVersion),
}

/// The bytes of a locked file after `from`, which are cut off again unless they are kept.
struct Tail {
    lock: Lock,
    from: Option<u64>,
}

impl Drop for Tail {
    fn drop(&mut self) {
        // Readers ignore them anyway, and the next writer tries again.
        self.from.inspect(|&len| _ = self.lock.file().set_len(len));
    }
}

/// A version that readers see.
pub struct Committed {
    path: PathBuf,
    built: Option<Extent>,
}

impl Committed {
    /// The file as it is now.
    pub fn open(&self, earlier: Option<&OpenFile>) -> Result<OpenFile> {
        OpenFile::open_after_building(&self.path, earlier, self.built)
    }
}

/// An error of input or output is the file's. Others are the rows'.
fn naming(path: &Path) -> impl Fn(DataFusionError) -> DataFusionError {
    move |error| match error {
        DataFusionError::IoError(error) => file_error("write", path, error),
        other => other,
    }
}

/// A table of `rows` for `path`, whatever is there by then.
pub fn write_table(path: &Path, rows: Builder) -> Result<NewFile> {
    std::fs::create_dir_all(folder_of(path)).map_err(|error| file_error("write", path, error))?;
    let contents = Contents {
        kept: Vec::new(),
        added: rows,
    };
    let (new, _) = write_beside(path, None, contents).map_err(naming(path))?;
    Ok(new)
}

impl Staged {
    /// The next version of the locked file. If it keeps layers, the file's `present` version is needed.
    pub fn next_version(
        lock: Lock,
        present: Option<&OpenFile>,
        contents: Contents,
    ) -> Result<Self> {
        /// A file is written anew once the bytes that it no longer uses exceed the others by this.
        const SLACK: u64 = 1 << 16;
        let path = lock.path().to_owned();
        let manifest = present
            .and_then(|file| file.manifest.as_ref())
            .filter(|_| !contents.kept.is_empty() && !lock.has_other_names());
        let used = manifest.map(|manifest| {
            manifest.entries[..contents.kept.len()]
                .iter()
                .map(Entry::bytes)
                .sum::<u64>()
        });
        match present.zip(manifest).filter(|(file, _)| {
            used.is_some_and(|used| file.bytes.len() as u64 <= 2 * used + SLACK)
        }) {
            Some((present, manifest)) => {
                append(lock, present, manifest, contents).map_err(naming(&path))
            }
            None => {
                let (new, built) = write_beside(&path, present, contents).map_err(naming(&path))?;
                Ok(Self {
                    path,
                    change: Change::Rewritten(new, lock),
                    built,
                })
            }
        }
    }

    /// If it fails, the table is as it was.
    pub fn commit(self) -> Result<Committed> {
        let Self {
            path,
            change,
            built,
        } = self;
        match change {
            Change::Rewritten(new, lock) => new.replace(&lock)?,
            Change::Appended(mut tail, version) => {
                tail.lock.require_in_place()?;
                if tail.lock.has_other_names() {
                    return Err(file_error(
                        "write",
                        &path,
                        "a hard link to it was made meanwhile; run the statement again",
                    ));
                }
                // The header may reach the disk even if writing it fails.
                tail.from = None;
                let file = tail.lock.file();
                write_header(file, &version).map_err(|error| file_error("write", &path, error))?;
                warn_unless_synced(&path, file.sync_data());
            }
        }
        Ok(Committed { path, built })
    }
}

fn append(
    lock: Lock,
    present: &OpenFile,
    manifest: &Manifest,
    contents: Contents,
) -> Result<Staged> {
    let (path, len) = (lock.path().to_owned(), present.bytes.len() as u64);
    let tail = Tail {
        lock,
        from: Some(len),
    };
    let mut file = tail.lock.file();
    // A writer that was killed may have left more.
    file.set_len(len)?;
    file.seek(SeekFrom::Start(len))?;
    let mut buffered = BufWriter::new(file);
    let (mut out, mut manifest) = (SectionWriter::new(&mut buffered, len), manifest.clone());
    manifest.entries.truncate(contents.kept.len());
    for ((entry, layer), earlier) in manifest
        .entries
        .iter_mut()
        .zip(&contents.kept)
        .zip(&present.snapshot.layers)
    {
        // The new list takes in those before it that are not much longer.
        let (mut bytes, mut joined) = (
            4 * (layer.deleted.len() - earlier.deleted.len()) as u64,
            Vec::new(),
        );
        while let Some(list) = entry.deleted.pop_if(|list| list.len <= 2 * bytes) {
            bytes += list.len;
            joined.push(&present.bytes[list.start as usize..(list.start + list.len) as usize]);
        }
        if bytes > 0 {
            entry.deleted.push(write_deleted(
                &mut out,
                &joined,
                &layer.deleted,
                &earlier.deleted,
            )?);
        }
    }
    let (version, built) = finish(&mut out, manifest, contents, &path)?;
    drop(buffered);
    file.sync_data()?;
    Ok(Staged {
        path,
        change: Change::Appended(tail, version),
        built,
    })
}

/// A synced file in the folder of `path`, which is deleted unless it is committed.
fn write_beside(
    path: &Path,
    present: Option<&OpenFile>,
    contents: Contents,
) -> Result<(NewFile, Option<Extent>)> {
    let new = NewFile::beside(path)?;
    let mut buffered = BufWriter::new(new.file());
    let columns = contents.added.columns();
    let mut out = SectionWriter::new(&mut buffered, 0);
    out.write_all(&[0; HEADER_BYTES])?;
    let mut manifest = Manifest {
        schema: out.bytes(&ipc::write(&columns.schema, None)?)?,
        keys: columns.keys.clone(),
        entries: Vec::new(),
    };
    for (index, layer) in contents.kept.iter().enumerate() {
        let start = out.position;
        let directory = match present
            .and_then(|file| Some((file, &file.manifest.as_ref()?.entries[index])))
        {
            // Its sections keep their checksums, so damage is not hidden.
            Some((file, entry)) => {
                for block in file.bytes[entry.start as usize..][..entry.directory.end() as usize]
                    .chunks(1 << 20)
                {
                    contents.added.resources().proceed(0)?;
                    out.write_all(block)?;
                }
                entry.directory
            }
            None => write_segment(&layer.segment, &mut SectionWriter::new(&mut out, 0))?,
        };
        let deleted = (!layer.deleted.is_empty())
            .then(|| write_deleted(&mut out, &[], &layer.deleted, &RowSet::default()));
        manifest.entries.push(Entry {
            start,
            directory,
            deleted: deleted.into_iter().collect::<Result<_>>()?,
        });
    }
    let (version, built) = finish(&mut out, manifest, contents, path)?;
    drop(buffered);
    write_header(new.file(), &version)?;
    new.file().sync_all()?;
    Ok((new, built))
}

/// A list of the rows in `lists`, and of those that are `deleted` but were not `before`.
fn write_deleted(
    out: &mut SectionWriter,
    lists: &[&[u8]],
    deleted: &RowSet,
    before: &RowSet,
) -> Result<Extent> {
    out.section(|out| {
        lists.iter().try_for_each(|list| out.write_all(list))?;
        Ok(deleted
            .since(before)
            .try_for_each(|row| out.write_all(&row.to_le_bytes()))?)
    })
}

/// Writes the new layer and the manifest. Returns the version, and the directory of that layer.
fn finish(
    out: &mut SectionWriter,
    mut manifest: Manifest,
    contents: Contents,
    path: &Path,
) -> Result<(FileVersion, Option<Extent>)> {
    let start = out.position;
    let built = contents
        .adds_a_layer()
        .then(|| contents.added.write(&mut SectionWriter::new(out, 0)))
        .transpose()?;
    manifest.entries.extend(built.map(|directory| Entry {
        start,
        directory,
        deleted: Vec::new(),
    }));
    let checksum = out.bytes(&manifest.to_bytes()?)?.checksum;
    out.flush()?;
    Ok((
        FileVersion {
            path: path.to_owned(),
            format: FORMAT,
            bytes: out.position,
            checksum,
        },
        built,
    ))
}

/// The header lies within one sector, which a disk writes whole or not at all.
fn write_header(mut file: &File, version: &FileVersion) -> io::Result<()> {
    file.rewind()?;
    file.write_all(&version.header())
}

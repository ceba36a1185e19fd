//! Opening a file. Only its manifest, its directories and its deleted rows are read at once.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use same_file::Handle;

use super::manifest::{Entry, Manifest};
use super::version_1;
use crate::quadtree::{Corrupt, MAX_ROWS};
use crate::table::columns::Columns;
use crate::table::ipc;
use crate::table::mapping::map;
use crate::table::part::file_error;
use crate::table::snapshot::{Layer, Place, Snapshot};
use crate::table::stored::{Extent, read_segment};
use crate::table::version::{FileVersion, HEADER_BYTES};

/// One version of a file, mapped.
#[derive(Debug)]
pub struct OpenFile {
    pub snapshot: Arc<Snapshot>,
    handle: Handle,
    pub(super) bytes: Bytes,
    /// Absent in a file of version 1.
    pub(super) manifest: Option<Manifest>,
}

/// What need not be read or checked again.
#[derive(Clone, Copy, Default)]
struct Known<'a> {
    /// An earlier version of the very same file.
    earlier: Option<&'a OpenFile>,
    /// The directory of a segment that this process has built.
    built: Option<Extent>,
}

impl OpenFile {
    /// The segments of `earlier` are kept if the file still has them.
    pub fn open(path: &Path, earlier: Option<&Self>) -> Result<Self> {
        Self::open_knowing(
            path,
            Known {
                earlier,
                built: None,
            },
        )
    }

    pub(super) fn open_after_building(
        path: &Path,
        earlier: Option<&Self>,
        built: Option<Extent>,
    ) -> Result<Self> {
        Self::open_knowing(path, Known { earlier, built })
    }

    fn open_knowing(path: &Path, known: Known) -> Result<Self> {
        let open = || {
            let handle = Handle::from_file(File::open(path)?)?;
            if !handle.as_file().metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let known = Known {
                earlier: known.earlier.filter(|earlier| earlier.handle == handle),
                ..known
            };
            let mut header = read_header(handle.as_file())?;
            loop {
                let read = read_mapped(
                    handle.as_file(),
                    &header,
                    &std::path::absolute(path)?,
                    known,
                );
                // A writer may have been in the middle of the header.
                let again = if read.is_err() {
                    read_header(handle.as_file())?
                } else {
                    header.clone()
                };
                if std::mem::replace(&mut header, again) == header {
                    return read.map(|(snapshot, bytes, manifest)| Self {
                        snapshot: Arc::new(snapshot),
                        handle,
                        bytes,
                        manifest,
                    });
                }
            }
        };
        open().map_err(|error| file_error("open", path, error))
    }
}

fn read_header(mut file: &File) -> io::Result<Vec<u8>> {
    let mut header = Vec::new();
    file.rewind()?;
    file.take(HEADER_BYTES as u64).read_to_end(&mut header)?;
    Ok(header)
}

fn read_mapped(
    file: &File,
    header: &[u8],
    path: &Path,
    known: Known,
) -> io::Result<(Snapshot, Bytes, Option<Manifest>)> {
    let refusal = |Corrupt(cause)| io::Error::other(cause);
    let version = FileVersion::parse(path, header, file.metadata()?.len()).map_err(refusal)?;
    let bytes = map(file, version.bytes)?;
    let (layers, manifest) = read(&bytes, &version, known).map_err(refusal)?;
    Ok((Snapshot::new(layers, Place::File(version)), bytes, manifest))
}

/// A table in memory from the `bytes` of a file, which messages call `name`.
pub fn read_copy(bytes: Bytes, name: &str) -> Result<Snapshot> {
    let read = || {
        let version = FileVersion::parse(Path::new(name), &bytes, bytes.len() as u64)?;
        read(
            &bytes.slice(..version.bytes as usize),
            &version,
            Known::default(),
        )
    };
    let (layers, _) =
        read().map_err(|Corrupt(cause)| file_error("open", Path::new(name), cause))?;
    Ok(Snapshot::new(layers, Place::new_table()))
}

fn read(
    bytes: &Bytes,
    version: &FileVersion,
    known: Known,
) -> Result<(Vec<Layer>, Option<Manifest>), Corrupt> {
    let read = || {
        if version.format == 1 {
            return Ok((
                vec![Layer::new(version_1::read(
                    bytes.slice(HEADER_BYTES..),
                    version.checksum,
                )?)],
                None,
            ));
        }
        let (manifest, path) = (
            Manifest::read(bytes, version.checksum)?,
            Arc::from(version.path.as_path()),
        );
        let schema = ipc::read(manifest.schema.section(bytes, &path)?.checked()?)?.0;
        let columns = Arc::new(Columns::stored(schema, manifest.keys.clone())?);
        let layers = manifest
            .entries
            .iter()
            .map(|entry| read_layer(bytes, &path, &columns, entry, known));
        let layers: Vec<Layer> = layers.collect::<Result<_, _>>()?;
        Corrupt::unless(
            layers
                .iter()
                .map(|layer| layer.segment.summary.rows)
                .sum::<usize>()
                <= MAX_ROWS,
            "it has too many rows",
        )?;
        Ok((layers, Some(manifest)))
    };
    read().map_err(|Corrupt(cause)| Corrupt(format!("it is corrupt: {cause}")))
}

fn read_layer(
    bytes: &Bytes,
    path: &Arc<Path>,
    columns: &Arc<Columns>,
    entry: &Entry,
    known: Known,
) -> Result<Layer, Corrupt> {
    let earlier = known.earlier.and_then(|file| {
        let mut layers = file
            .manifest
            .as_ref()?
            .entries
            .iter()
            .zip(&file.snapshot.layers);
        layers.find(|(own, _)| own.is_same_segment(entry))
    });
    let (mut layer, lists_read) = match earlier {
        Some((own, layer)) => (layer.clone(), &own.deleted[..]),
        None => {
            let segment = read_segment(
                Arc::clone(columns),
                &bytes.slice(entry.start as usize..),
                entry.directory,
                path,
            )?;
            (
                Layer::new(if known.built == Some(entry.directory) {
                    segment.trusted()
                } else {
                    segment
                }),
                &[][..],
            )
        }
    };
    // Lists are only added to and joined, so every row that was deleted still is.
    for list in entry
        .deleted
        .iter()
        .filter(|list| !lists_read.contains(list))
    {
        for row in list
            .section(bytes, path)?
            .checked()?
            .as_chunks()
            .0
            .iter()
            .map(|row| u32::from_le_bytes(*row))
        {
            Corrupt::unless(
                (row as usize) < layer.segment.summary.rows,
                "a deleted row is out of range",
            )?;
            layer.deleted.insert(row);
        }
    }
    let listed = entry
        .deleted
        .iter()
        .fold(0, |bytes, list| list.len.saturating_add(bytes));
    Corrupt::unless(
        listed == 4 * layer.deleted.len() as u64,
        "a row is deleted twice",
    )
    .map(|()| layer)
}

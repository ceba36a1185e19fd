//! The `.qdag` file format. `docs/file-format.md` specifies it.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, LargeBinaryArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::{Buffer, OffsetBuffer};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use sucds::Serializable;

use super::encoding::{MAX_VALUES, Values};
use super::ipc;
use super::profile::Profile;
use super::snapshot::{KeyColumn, MAX_KEYS, Place, Snapshot, payload_fields};
use super::version::{FileVersion, HEADER_BYTES, MAGIC, VERSION};
use crate::quadtree::{Corrupt, PackedInts, Quadtree};

/// An error that names a file.
pub fn file_error(action: &str, path: &Path, cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("cannot {action} {}: {cause}", path.display())
}

pub fn open(path: &Path) -> Result<Snapshot> {
    open_as(path, path)
}

/// Opens the file at `place`, which is about to be renamed to `path`.
pub fn open_as(place: &Path, path: &Path) -> Result<Snapshot> {
    let bytes = map(place).map_err(|error| file_error("open", path, error))?;
    read(bytes, std::path::absolute(path)?)
        .map_err(|Corrupt(cause)| file_error("open", path, cause))
}

#[allow(unsafe_code)]
fn map(path: &Path) -> std::io::Result<Bytes> {
    let file = File::open(path)?;
    if !file.metadata()?.is_file() {
        return Err(std::io::Error::other("it is not a regular file"));
    }
    // SAFETY: a mapping is sound while nobody changes the file in place. This crate only
    // ever replaces a file by renaming another over it, and the manual asks the same of users.
    Ok(Bytes::from_owner(unsafe { memmap2::Mmap::map(&file) }?))
}

fn read(mut bytes: Bytes, path: PathBuf) -> Result<Snapshot, Corrupt> {
    Corrupt::unless(
        bytes
            .iter()
            .zip(MAGIC)
            .all(|(found, expected)| *found == expected),
        "it is not a .qdag file",
    )?;
    let length = bytes.len() as u64;
    Corrupt::unless(
        bytes.len() >= HEADER_BYTES,
        &format!("it is cut short, at {length} bytes"),
    )?;
    let mut header = bytes.split_to(HEADER_BYTES).split_off(MAGIC.len());
    let (version, checksum) = (
        u32::deserialize_from_bytes(&mut header)?,
        u32::deserialize_from_bytes(&mut header)?,
    );
    let expected = u64::deserialize_from_bytes(&mut header)?;
    Corrupt::unless(
        version <= VERSION,
        &format!(
            "its format version is {version}, newer than this release's {VERSION}; upgrade datafusion-qdag"
        ),
    )?;
    Corrupt::unless(version > 0, "it is corrupt: its format version is 0")?;
    Corrupt::unless(
        length >= expected,
        &format!("it is cut short, at {length} of {expected} bytes"),
    )?;
    Corrupt::unless(
        length == expected,
        &format!("it is corrupt: it has {length} bytes, but its header says {expected}"),
    )?;
    Corrupt::unless(
        crc32fast::hash(&bytes) == checksum,
        "it is corrupt: its checksum does not match",
    )?;
    let file = FileVersion {
        path,
        bytes: length,
        checksum,
    };
    read_body(&mut bytes, file).map_err(|Corrupt(cause)| Corrupt(format!("it is corrupt: {cause}")))
}

fn read_body(bytes: &mut Bytes, file: FileVersion) -> Result<Snapshot, Corrupt> {
    let schema = ipc::read(read_blob(bytes)?)?.0;
    let dictionaries: Vec<Arc<Values>> = (0..read_number(bytes, MAX_KEYS)?)
        .map(|_| read_values(bytes).map(Arc::new))
        .collect::<Result<_, _>>()?;
    let mut keys: Vec<KeyColumn> = Vec::new();
    for _ in 0..read_number(bytes, MAX_KEYS)? {
        let mut next = || read_number(bytes, u32::MAX as usize).map(|number| number as u32);
        let (field, dictionary) = (next()? as usize, next()? as usize);
        let profile = Profile {
            nulls: next()?,
            distinct: next()?,
            heaviest: next()?,
            bounds: [next()?, next()?],
        };
        let values = dictionaries.get(dictionary).filter(|values| {
            schema
                .fields()
                .get(field)
                .is_some_and(|field| values.suits(field.data_type()))
                && keys.iter().all(|key| key.field != field)
        });
        let values =
            values.ok_or_else(|| Corrupt("a key column does not match its values".to_owned()))?;
        keys.push(KeyColumn {
            field,
            values: Arc::clone(values),
            profile,
        });
    }
    let tree = Quadtree::read(bytes, &keys.iter().map(KeyColumn::size).collect::<Vec<_>>())?;
    // DataFusion answers aggregates from these.
    let profiles = Profile::of_tree(
        &tree,
        &keys.iter().map(|key| key.values.len()).collect::<Vec<_>>(),
    );
    Corrupt::unless(
        keys.iter().map(|key| key.profile).eq(profiles),
        "a column's statistics do not match its rows",
    )?;

    let payload_schema = schema.project(&payload_fields(
        &schema,
        &keys.iter().map(|key| key.field).collect::<Vec<_>>(),
    ))?;
    let columns = match payload_schema.fields().len() {
        0 => Vec::new(),
        _ => ipc::read(read_blob(bytes)?)?.1,
    };
    let options = RecordBatchOptions::new().with_row_count(Some(tree.row_count()));
    let payload = RecordBatch::try_new_with_options(Arc::new(payload_schema), columns, &options)?;
    Corrupt::unless(bytes.is_empty(), "there are bytes after the table")?;
    Ok(Snapshot {
        schema,
        tree: Arc::new(tree),
        keys,
        payload,
        place: Place::File(file),
    })
}

impl From<arrow::error::ArrowError> for Corrupt {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self(error.to_string())
    }
}

fn read_number(bytes: &mut Bytes, limit: usize) -> Result<usize, Corrupt> {
    let number = u64::deserialize_from_bytes(bytes)?;
    Corrupt::unless(number <= limit as u64, "a count is out of range")?;
    Ok(number as usize)
}

fn read_blob(bytes: &mut Bytes) -> Result<Bytes, Corrupt> {
    let len = read_number(bytes, bytes.len())?;
    Corrupt::unless(
        len.next_multiple_of(8) <= bytes.len(),
        "a section runs past the end",
    )?;
    Ok(bytes.split_to(len.next_multiple_of(8)).slice(..len))
}

fn read_values(bytes: &mut Bytes) -> Result<Values, Corrupt> {
    let values = match read_number(bytes, 2)? {
        0 => {
            let (first, len) = (
                u64::deserialize_from_bytes(bytes)?,
                read_number(bytes, MAX_VALUES)? as u32,
            );
            Corrupt::unless(
                first.checked_add(len.saturating_sub(1).into()).is_some(),
                "a span of values overflows",
            )?;
            Values::Span { first, len }
        }
        1 => Values::Words(PackedInts::read(bytes, 1)?),
        _ => {
            let (ends, data) = (PackedInts::read(bytes, 0)?.to_vec(), read_blob(bytes)?);
            Corrupt::unless(
                ends.last().copied().unwrap_or(0) == data.len() as u64,
                "a dictionary has the wrong length",
            )?;
            let offsets = std::iter::once(0).chain(ends.into_iter().map(|end| end as i64));
            let keys = LargeBinaryArray::try_new(
                OffsetBuffer::new(offsets.collect()),
                Buffer::from(data),
                None,
            )?;
            Corrupt::unless(
                (1..keys.len()).all(|at| keys.value(at - 1) < keys.value(at)),
                "a dictionary is out of order",
            )?;
            Values::Bytes(keys)
        }
    };
    Ok(values)
}

/// Writes `snapshot` to the empty `file`.
pub fn write(snapshot: &Snapshot, file: &mut (impl Write + Seek)) -> std::io::Result<()> {
    file.write_all(&[0; HEADER_BYTES])?;
    let mut out = BufWriter::with_capacity(
        1 << 16,
        Checksummed {
            inner: &mut *file,
            hasher: crc32fast::Hasher::new(),
        },
    );
    write_body(snapshot, &mut out).map_err(|error| std::io::Error::other(error.to_string()))?;
    let checksum = out
        .into_inner()
        .map_err(std::io::IntoInnerError::into_error)?
        .hasher
        .finalize();
    let version = FileVersion {
        path: PathBuf::new(),
        bytes: file.stream_position()?,
        checksum,
    };
    file.rewind()?;
    file.write_all(&version.header())
}

type WriteResult = Result<(), Box<dyn std::error::Error>>;

fn write_body(snapshot: &Snapshot, out: &mut impl Write) -> WriteResult {
    write_blob(out, &ipc::write(&snapshot.schema, None)?)?;
    let dictionaries = snapshot.dictionaries();
    write_numbers(out, &[dictionaries.len() as u64])?;
    for values in &dictionaries {
        match &***values {
            Values::Span { first, len } => write_numbers(out, &[0, *first, (*len).into()])?,
            Values::Words(words) => {
                write_numbers(out, &[1]).and_then(|()| Ok(words.write(out)?))?
            }
            Values::Bytes(keys) => {
                write_numbers(out, &[2])?;
                PackedInts::new(
                    &keys.value_offsets()[1..]
                        .iter()
                        .map(|&end| end as u64)
                        .collect::<Vec<_>>(),
                )
                .write(out)?;
                write_blob(out, keys.value_data())?;
            }
        }
    }
    write_numbers(out, &[snapshot.keys.len() as u64])?;
    for KeyColumn {
        field,
        values,
        profile,
    } in &snapshot.keys
    {
        let dictionary = dictionaries
            .iter()
            .take_while(|own| !Arc::ptr_eq(own, values))
            .count();
        write_numbers(out, &[*field as u64, dictionary as u64])?;
        write_numbers(
            out,
            &[
                profile.nulls,
                profile.distinct,
                profile.heaviest,
                profile.bounds[0],
                profile.bounds[1],
            ]
            .map(u64::from),
        )?;
    }
    snapshot.tree.write(out)?;
    if snapshot.payload.num_columns() > 0 {
        write_blob(
            out,
            &ipc::write(&snapshot.payload.schema(), Some(&snapshot.payload))?,
        )?;
    }
    Ok(())
}

fn write_numbers(out: &mut impl Write, numbers: &[u64]) -> WriteResult {
    Ok(numbers
        .iter()
        .try_for_each(|number| out.write_all(&number.to_le_bytes()))?)
}

fn write_blob(out: &mut impl Write, blob: &[u8]) -> WriteResult {
    write_numbers(out, &[blob.len() as u64])?;
    out.write_all(blob)?;
    Ok(out.write_all(&[0; 8][..blob.len().next_multiple_of(8) - blob.len()])?)
}

struct Checksummed<W> {
    inner: W,
    hasher: crc32fast::Hasher,
}

impl<W: Write> Write for Checksummed<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.inner
            .write(bytes)
            .inspect(|&written| self.hasher.update(&bytes[..written]))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.inner.flush()
    }
}

pub fn has_extension(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("qdag"))
}

/// The local path that a SQL location names, unless it is a URL of another kind.
pub fn local_path(location: &str) -> Option<PathBuf> {
    if !location.contains("://") {
        return Some(location.into());
    }
    datafusion::datasource::listing::ListingTableUrl::parse(location)
        .ok()?
        .get_url()
        .to_file_path()
        .ok()
        .filter(|_| location.starts_with("file://"))
}

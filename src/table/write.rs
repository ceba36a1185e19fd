//! Writing tables: the sink behind COPY and INSERT, and the atomic replacement of a file.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::builder::Builder;
use super::file::{self, file_error};
use super::snapshot::Snapshot;
use super::{QuadtreeTable, off_runtime};

#[derive(Clone, Debug)]
pub enum Destination {
    File(PathBuf),
    Table { table: QuadtreeTable, overwrite: bool },
}

/// A plan that writes all rows of `input`, or none.
pub fn plan(
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    key_fields: Vec<usize>,
    destination: Destination,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(DataSinkExec::new(input, Arc::new(QuadtreeSink { schema, key_fields, destination }), None))
}

#[derive(Debug)]
struct QuadtreeSink {
    schema: SchemaRef,
    key_fields: Vec<usize>,
    destination: Destination,
}

impl DisplayAs for QuadtreeSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.destination {
            Destination::File(path) => write!(f, "QuadtreeSink(file={})", path.display()),
            Destination::Table { overwrite, .. } => write!(f, "QuadtreeSink(overwrite={overwrite})"),
        }
    }
}

#[async_trait]
impl DataSink for QuadtreeSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    async fn write_all(&self, data: SendableRecordBatchStream, _: &Arc<TaskContext>) -> Result<u64> {
        let rows = Builder::new(Arc::clone(&self.schema), self.key_fields.clone()).with_stream(data).await?;
        let (count, destination) = (rows.rows() as u64, self.destination.clone());
        off_runtime(move || match destination {
            Destination::Table { table, overwrite } => table.insert(rows, overwrite),
            Destination::File(path) => save(&rows.finish()?, &path, true),
        })
        .await?;
        Ok(count)
    }
}

/// Writes `snapshot` to `path`. An existing file is replaced if `overwrite`, and kept otherwise.
pub fn save(snapshot: &Snapshot, path: &Path, overwrite: bool) -> Result<()> {
    if !path.exists() {
        let create = || {
            std::fs::create_dir_all(folder_of(path))?;
            write_beside(snapshot, path)?.persist_noclobber(path).map_err(|error| error.error)?;
            sync_folder(path)
        };
        match create() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {}
            result => return result.map_err(|error| file_error("write", path, error)),
        }
    }
    if overwrite { Lock::acquire(path)?.replace(snapshot) } else { Ok(()) }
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

    /// Readers see the old file or the new one, whole, whenever the writer stops.
    pub fn replace(&self, snapshot: &Snapshot) -> Result<()> {
        let replace = || {
            if is_source_file(self.file.as_file(), &self.path)? {
                return Err(io::Error::other("it exists and is not a .qdag file; remove it, or choose another name"));
            }
            let new = write_beside(snapshot, &self.path)?;
            new.as_file().set_permissions(self.file.as_file().metadata()?.permissions())?;
            new.persist(&self.path).map_err(|error| error.error)?;
            sync_folder(&self.path)
        };
        replace().map_err(|error| file_error("write", &self.path, error))
    }
}

/// Whether a file holds something other than a table of ours, whole or damaged.
fn is_source_file(file: &File, path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    io::Read::read_to_end(&mut io::Read::take(file, file::MAGIC.len() as u64), &mut start)?;
    Ok(!file::MAGIC.starts_with(&start) && !file::has_extension(path))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A synced file in the folder of `path`, which is deleted unless it is persisted.
fn write_beside(snapshot: &Snapshot, path: &Path) -> io::Result<tempfile::NamedTempFile> {
    let create = |path: &Path| File::options().write(true).create_new(true).open(path);
    let mut new = tempfile::Builder::new().prefix(".qdag-").suffix(".tmp").make_in(folder_of(path), create)?;
    file::write(snapshot, new.as_file_mut())?;
    new.as_file().sync_all()?;
    Ok(new)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder_of(path))?.sync_all() } else { Ok(()) }
}

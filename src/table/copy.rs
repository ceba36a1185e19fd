//! `COPY ... STORED AS QUADTREE`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{GetExt, Result, Statistics, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{
    ArrowSource, FileScanConfig, FileSinkConfig, FileSource,
};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::ExecutionPlan;

use super::blocking::off_runtime;
use super::build::Builder;
use super::file::{self, Lock};
use super::options::Options;
use super::reads::Reads;
use super::sink::{self, Target};
use super::version::FileVersion;

/// The format that COPY writes. DataFusion finds it by `STORED AS` or by file extension.
#[derive(Clone, Debug)]
pub struct CopyFormat {
    name: &'static str,
    options: Options,
}

impl CopyFormat {
    pub fn named(name: &'static str) -> Self {
        Self {
            name,
            options: Options::default(),
        }
    }
}

impl GetExt for CopyFormat {
    fn get_ext(&self) -> String {
        self.name.to_owned()
    }
}

impl FileFormatFactory for CopyFormat {
    fn create(
        &self,
        _: &dyn Session,
        options: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        Ok(Arc::new(Self {
            name: self.name,
            options: Options::parse(options, &["keys"])?,
        }))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(self.clone())
    }
}

fn not_a_listing_format<T>() -> Result<T> {
    plan_err!(
        "open a .qdag file with CREATE EXTERNAL TABLE <name> STORED AS QUADTREE LOCATION '<file>'"
    )
}

#[async_trait]
impl FileFormat for CopyFormat {
    fn get_ext(&self) -> String {
        "qdag".to_owned()
    }

    fn get_ext_with_compression(&self, _: &FileCompressionType) -> Result<String> {
        Ok(FileFormat::get_ext(self))
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        _: &dyn Session,
        config: FileSinkConfig,
        _: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let location = &config.original_url;
        let Some(path) =
            file::local_path(location).filter(|path| !path.is_dir() && !location.ends_with('/'))
        else {
            return plan_err!(
                "a quadtree table is written to one local file, which '{location}' is not"
            );
        };
        if !config.table_partition_cols.is_empty() {
            return plan_err!("a quadtree table is one file, and cannot be PARTITIONED BY");
        }
        let schema = Arc::clone(config.output_schema());
        let names: Vec<&String> = schema.fields().iter().map(|field| field.name()).collect();
        if let Some(name) =
            (0..names.len()).find_map(|at| names[..at].contains(&names[at]).then_some(names[at]))
        {
            return plan_err!("two columns are named '{name}'; rename one with AS");
        }
        let target = FileTarget {
            read: Reads::of(&input)?.versions_at(&path),
            path,
        };
        Ok(sink::plan(
            input,
            self.options.columns(schema)?,
            Arc::new(target),
        ))
    }

    async fn infer_schema(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        not_a_listing_format()
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        not_a_listing_format()
    }

    async fn create_physical_plan(
        &self,
        _: &dyn Session,
        _: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_a_listing_format()
    }

    /// The trait demands a source. It is never read, as `create_physical_plan` refuses.
    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(ArrowSource::new_file_source(schema))
    }
}

/// The file that a COPY writes.
#[derive(Debug)]
struct FileTarget {
    path: PathBuf,
    /// The rows were computed from these versions of the file, so they may replace no other.
    read: Vec<FileVersion>,
}

#[async_trait]
impl Target for FileTarget {
    fn describe(&self) -> String {
        format!("file={}", self.path.display())
    }

    async fn write(&self, rows: Builder) -> Result<()> {
        // Through a link, it is the target that is replaced.
        let path = self
            .path
            .canonicalize()
            .unwrap_or_else(|_| self.path.clone());
        let new = off_runtime(move || file::write_table(&path, rows)).await?;
        let Some(new) = new.commit_unless_present()? else {
            return Ok(());
        };
        let lock = Lock::acquire(&self.path).await?;
        lock.require(&self.read)?;
        new.replace(&lock)
    }
}

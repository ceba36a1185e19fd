//! `CREATE EXTERNAL TABLE ... STORED AS QUADTREE`.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::parquet::read_parquet;
use super::{TEXT_OPTIONS, read_text};
use crate::table::{Home, MAGIC, Options, QuadtreeTable, Staged, file, off_runtime};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Qdag,
    Parquet,
    Text,
}

impl Format {
    /// A local file is known by its first bytes. Folders, patterns and URLs are Parquet.
    fn of(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| !path.is_dir()) else {
            return Ok(Self::Parquet);
        };
        if file::has_extension(path) {
            return Ok(Self::Qdag);
        }
        if !path.exists() && path.to_string_lossy().contains(['*', '?', '[']) {
            return Ok(Self::Parquet);
        }
        let mut start = Vec::new();
        // A pipe can be read only once.
        if path
            .metadata()
            .map_err(|error| file::file_error("open", path, error))?
            .is_file()
        {
            let read =
                std::fs::File::open(path).and_then(|file| file.take(8).read_to_end(&mut start));
            read.map_err(|error| file::file_error("open", path, error))?;
        }
        Ok(match &start[..] {
            start if start == MAGIC => Self::Qdag,
            [b'P', b'A', b'R', b'1', next, ..]
                if next.is_ascii_control() && !next.is_ascii_whitespace() =>
            {
                Self::Parquet
            }
            _ if path
                .extension()
                .is_some_and(|extension| extension == "parquet") =>
            {
                Self::Parquet
            }
            _ => Self::Text,
        })
    }
}

#[derive(Debug)]
pub struct TableFactory;

#[async_trait]
impl TableProviderFactory for TableFactory {
    async fn create(
        &self,
        state: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        if command.unbounded
            || !command.table_partition_cols.is_empty()
            || !command.order_exprs.is_empty()
            || !command.column_defaults.is_empty()
        {
            return plan_err!(
                "a quadtree table cannot be UNBOUNDED, PARTITIONED BY or WITH ORDER, or have column defaults"
            );
        }
        let declared =
            Some(Arc::clone(command.schema.inner())).filter(|schema| !schema.fields().is_empty());
        let path = if let [location] = &command.locations[..] {
            file::local_path(location)
        } else {
            None
        };
        let format = Format::of(path.as_deref())?;
        let known = if format == Format::Text {
            TEXT_OPTIONS
        } else {
            &["keys"]
        };
        let options = Options::parse(&command.options, known)?;
        let rows = match (format, path) {
            (Format::Qdag, Some(path)) => {
                return Ok(Arc::new(
                    off_runtime(move || open_or_create(&path, declared, &options)).await?,
                ));
            }
            (Format::Text, Some(path)) => read_text(state, path, declared, &options).await?,
            _ => read_parquet(state, command, declared, &options).await?,
        };
        let snapshot = off_runtime(move || rows.finish()).await?;
        Ok(Arc::new(QuadtreeTable::new(
            snapshot,
            Home::Imported(command.locations.join(", ")),
        )))
    }
}

/// Opens a `.qdag` file. With a column list, a missing one is created empty.
fn open_or_create(
    path: &Path,
    declared: Option<SchemaRef>,
    options: &Options,
) -> Result<QuadtreeTable> {
    if let Some(schema) = declared.as_ref().filter(|_| !path.exists()) {
        Staged::new_file(&options.builder(Arc::clone(schema))?.finish()?, path)?
            .commit_unless_present()?;
    }
    let table = QuadtreeTable::open(path)?;
    let (stored, describe) = (table.loaded(), |schema: &Schema| {
        schema
            .fields()
            .iter()
            .map(|field| format!("{} {}", field.name(), field.data_type()))
            .collect::<Vec<_>>()
            .join(", ")
    });
    if declared.is_some_and(|declared| describe(&declared) != describe(&stored.schema)) {
        return plan_err!(
            "{} has the columns ({}); declare those, or none",
            path.display(),
            describe(&stored.schema)
        );
    }
    if options.get("keys").is_some() && options.key_fields(&stored.schema)? != stored.key_fields() {
        return plan_err!(
            "{} has other key columns; to change them, COPY the table to a new file",
            path.display()
        );
    }
    Ok(table)
}

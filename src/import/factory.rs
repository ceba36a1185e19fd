//! `CREATE EXTERNAL TABLE ... STORED AS QUADTREE`.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::arrow::read_arrow;
use super::load::read_text;
use super::parquet::read_parquet;
use super::refusal::{is_arrow, is_parquet};
use super::settings::TEXT_OPTIONS;
use super::source::{Source, shown};
use crate::table::file;
use crate::table::{
    Builder, Columns, Home, MAGIC, Options, QuadtreeTable, Resources, Snapshot, file_error,
    off_runtime,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Qdag,
    Parquet,
    Arrow,
    Text,
}

impl Format {
    /// By the names of `files`, or else by the first bytes of the first. Without files, the reader of Parquet says what is missing.
    fn of(files: &[Source]) -> Result<Self> {
        let first = match files {
            [only] if file::has_extension(Path::new(&only.name)) => return Ok(Self::Qdag),
            [first, ..] if !files.iter().any(Source::is_named_parquet) => first,
            _ => return Ok(Self::Parquet),
        };
        Ok(
            match &first
                .start()
                .map_err(|error| file_error("open", Path::new(&first.name), error))?[..]
            {
                start if start == MAGIC => Self::Qdag,
                start if is_parquet(start) => Self::Parquet,
                start if is_arrow(start) => Self::Arrow,
                _ => Self::Text,
            },
        )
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
        let mut files = Vec::new();
        for location in &command.locations {
            let found = Source::list(state.runtime_env(), location).await?;
            if found.is_empty() && command.locations.len() > 1 {
                return plan_err!("no file was found at '{}'", shown(location));
            }
            files.extend(found);
        }
        let (format, files) = off_runtime(move || Ok((Format::of(&files)?, files))).await?;
        let known = if format == Format::Text {
            TEXT_OPTIONS
        } else {
            &["keys"]
        };
        let options = Options::parse(&command.options, known)?;
        let resources = Resources::of(&state.task_ctx());
        let _stop = resources.stop_on_drop();
        let rows = match format {
            Format::Qdag => {
                return Ok(Arc::new(
                    off_runtime(move || open(&files, declared, &options)).await?,
                ));
            }
            Format::Text => {
                off_runtime(move || read_text(&files, declared, &options, &resources)).await?
            }
            Format::Arrow => {
                off_runtime(move || read_arrow(&files, declared, &options, &resources)).await?
            }
            Format::Parquet => read_parquet(state, command, declared, &options, resources).await?,
        };
        let spool = rows.resources().spool();
        let snapshot = Snapshot::of(off_runtime(move || rows.finish_in(spool)).await?);
        Ok(Arc::new(QuadtreeTable::new(
            snapshot,
            Home::Imported(shown(&command.locations.join(", "))),
        )))
    }
}

/// Opens a `.qdag` file. With a column list, a local one that is missing is created empty. One in an
/// object store is copied into memory.
fn open(files: &[Source], declared: Option<SchemaRef>, options: &Options) -> Result<QuadtreeTable> {
    let [source] = files else {
        return plan_err!(
            "a table is one .qdag file, not {}; to join them, COPY their UNION ALL to a new one",
            files.len()
        );
    };
    let table = match source.local_path() {
        Some(path) => {
            if let Some(schema) = declared.as_ref().filter(|_| !path.exists()) {
                file::write_table(
                    path,
                    Builder::new(options.columns(Arc::clone(schema))?, Resources::default()),
                )?
                .commit_unless_present()?;
            }
            QuadtreeTable::open(path)?
        }
        None => {
            let mut bytes = Vec::new();
            let read = source
                .open()
                .and_then(|mut file| file.read_to_end(&mut bytes));
            read.map_err(|error| file_error("open", Path::new(&source.name), error))?;
            QuadtreeTable::new(
                file::read_copy(bytes.into_boxed_slice().into(), &source.name)?,
                Home::Imported(source.name.clone()),
            )
        }
    };
    check_columns(
        Path::new(&source.name),
        &table.loaded().columns,
        declared,
        options,
    )
    .map(|()| table)
}

fn check_columns(
    path: &Path,
    stored: &Columns,
    declared: Option<SchemaRef>,
    options: &Options,
) -> Result<()> {
    let describe = |schema: &Schema| {
        schema
            .fields()
            .iter()
            .map(|field| format!("{} {}", field.name(), field.data_type()))
            .collect::<Vec<_>>()
            .join(", ")
    };
    if declared.is_some_and(|declared| describe(&declared) != describe(&stored.schema)) {
        return plan_err!(
            "{} has the columns ({}); declare those, or none",
            path.display(),
            describe(&stored.schema)
        );
    }
    if options.get("keys").is_some() && *options.columns(Arc::clone(&stored.schema))? != *stored {
        return plan_err!(
            "{} has other key columns; to change them, COPY the table to a new file",
            path.display()
        );
    }
    Ok(())
}

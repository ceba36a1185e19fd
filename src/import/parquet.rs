//! Reading Parquet files, folders and patterns as a stock external table does.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{
    DFSchema, Result, exec_datafusion_err, internal_datafusion_err, plan_err,
};
use datafusion::datasource::file_format::parquet::ParquetFormatFactory;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::listing_table_factory::ListingTableFactory;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::CreateExternalTable;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use object_store::path::Path as ObjectPath;

use super::header::match_names;
use super::source::{Source, WILDCARDS, shown};
use crate::table::file::local_path;
use crate::table::{Builder, LoadProgress, Options, Resources, off_runtime};

const COPIES: &str = "memory://copies/";

pub async fn read_parquet(
    session: &dyn Session,
    command: &CreateExternalTable,
    declared: Option<SchemaRef>,
    options: &Options,
    resources: Resources,
) -> Result<Builder> {
    // DataFusion keeps a folder's listing under the table's name, until that table is dropped.
    let forget_listings = || match session.runtime_env().cache_manager.get_list_files_cache() {
        Some(cache) => cache.drop_table_entries(&command.name),
        None => Ok(()),
    };
    forget_listings()?;
    let rows = read(session, command, declared, options, resources).await;
    forget_listings()?;
    rows.map_err(|error| {
        exec_datafusion_err!(
            "cannot read {} as Parquet: {}",
            shown(&command.locations.join(", ")),
            error.strip_backtrace()
        )
    })
}

async fn read(
    session: &dyn Session,
    command: &CreateExternalTable,
    declared: Option<SchemaRef>,
    options: &Options,
    resources: Resources,
) -> Result<Builder> {
    let state = session.as_any().downcast_ref::<SessionState>();
    let mut state = state
        .ok_or_else(|| internal_datafusion_err!("the session is not a SessionState"))?
        .clone();
    if state.get_file_format_factory("parquet").is_none() {
        state.register_file_format(Arc::new(ParquetFormatFactory::new()), false)?;
    }
    let (mut tables, mut states) = (Vec::new(), Vec::new());
    for location in &command.locations {
        let (files, shown) = (files_at(&state, location).await?, shown(location));
        let (state, location) = match local_path(location) {
            // DataFusion matches a pattern only against the names of files.
            Some(path)
                if path.exists()
                    || !path
                        .parent()
                        .is_some_and(|folder| folder.to_string_lossy().contains(WILDCARDS)) =>
            {
                (Cow::Borrowed(&state), location.clone())
            }
            _ if files.is_empty() => return plan_err!("no file was found at '{shown}'"),
            _ => (
                Cow::Owned(with_copies(&state, files, &resources).await?),
                COPIES.to_owned(),
            ),
        };
        tables.push(stock_table(&state, command, &location).await?);
        states.push(state);
    }
    let Some(first) = tables.first() else {
        return plan_err!("no location was given");
    };
    let (found, schema) = (
        first.schema(),
        declared.unwrap_or_else(|| common_schema(&tables)),
    );
    let wanted = declared_sources(first, &schema)?;
    let progress = state
        .config()
        .get_extension::<LoadProgress>()
        .unwrap_or_default();
    let mut rows = Builder::new(options.columns(Arc::clone(&schema))?, resources);
    for (table, state, location) in itertools::izip!(&tables, &states, &command.locations) {
        let location = shown(location);
        let own = table.schema();
        let positions: Option<Vec<usize>> = found
            .fields()
            .iter()
            .map(|field| own.index_of(field.name()).ok())
            .collect();
        let Some(positions) = positions.filter(|positions| positions.len() == own.fields().len())
        else {
            let (ours, theirs) = (names(&own).join(", "), names(&found).join(", "));
            return plan_err!(
                "the locations differ in schema: '{location}' has ({ours}), but the first has ({theirs})"
            );
        };
        let sources: Vec<usize> = wanted.iter().map(|&column| positions[column]).collect();
        let batches = execute_stream(
            table.scan(&**state, None, &[], None).await?,
            state.task_ctx(),
        )?;
        let batches = batches.inspect_ok(|batch| progress.add_read(batch.num_rows()));
        rows = rows
            .with_stream(
                batches.and_then(|batch| std::future::ready(conform(&batch, &sources, &schema))),
            )
            .await?;
    }
    Ok(rows)
}

/// The Parquet files of a location. As for a stock table, those of a folder are in it or in its partitions.
async fn files_at(state: &SessionState, location: &str) -> Result<Vec<Source>> {
    let (mut files, location) = (
        Source::list(state.runtime_env(), location).await?,
        shown(location),
    );
    if files.iter().any(Source::is_named_parquet) {
        files.retain(Source::is_named_parquet);
    }
    let is_shallow = !location.contains(WILDCARDS)
        && state
            .config_options()
            .execution
            .listing_table_ignore_subdirectory;
    let deeper: Vec<Source> = files
        .extract_if(.., |file| {
            is_shallow && file.folders.iter().any(|folder| !folder.contains('='))
        })
        .collect();
    if let Some(file) = deeper.first() {
        log::warn!(
            "{} is in a subfolder, and is not read; to read all, name {}/**/*.parquet",
            file.name,
            location.trim_end_matches('/')
        );
    }
    Ok(files)
}

/// A session that has copies of `files` at [`COPIES`]. A stock table reads those, so it meets no
/// pattern, marker or signature, and needs no ranges of a server.
async fn with_copies(
    state: &SessionState,
    files: Vec<Source>,
    resources: &Resources,
) -> Result<SessionState> {
    const AT_ONCE: usize = 8;
    let copy = |(number, file): (usize, Source)| {
        let partitions = file.folders.iter().filter(|folder| folder.contains('='));
        let path = format!(
            "{}{number}.parquet",
            partitions
                .map(|folder| format!("{folder}/"))
                .collect::<String>()
        );
        let resources = resources.clone();
        off_runtime(move || Ok((path, file.copy(&resources)?)))
    };
    let (mut copies, store) = (
        stream::iter(files).enumerate().map(copy).buffered(AT_ONCE),
        InMemory::new(),
    );
    while let Some((path, bytes)) = copies.try_next().await? {
        store.put(&ObjectPath::parse(path)?, bytes.into()).await?;
    }
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::clone(&state.runtime_env().memory_pool))
        .build_arc()?;
    runtime.register_object_store(ObjectStoreUrl::parse(COPIES)?.as_ref(), Arc::new(store));
    Ok(SessionStateBuilder::new_from_existing(state.clone())
        .with_runtime_env(runtime)
        .build())
}

async fn stock_table(
    state: &SessionState,
    command: &CreateExternalTable,
    location: &str,
) -> Result<Arc<dyn TableProvider>> {
    // DataFusion would take a marker such as `_SUCCESS` for a file outside every partition.
    let is_folder = !location.contains(['*', '?', '[']) && std::path::Path::new(location).is_dir();
    let pattern = if is_folder {
        format!("{}/*.parquet", location.trim_end_matches('/'))
    } else {
        location.to_owned()
    };
    let stock = CreateExternalTable {
        file_type: "PARQUET".to_owned(),
        locations: vec![pattern],
        schema: Arc::new(DFSchema::empty()),
        options: Default::default(),
        constraints: Default::default(),
        ..command.clone()
    };
    let table = ListingTableFactory::new().create(state, &stock).await?;
    if table.schema().fields().is_empty() {
        return plan_err!("no Parquet file with columns was found");
    }
    Ok(table)
}

pub fn names(schema: &Schema) -> Vec<&str> {
    schema
        .fields()
        .iter()
        .map(|field| field.name().as_str())
        .collect()
}

/// The first table's schema, with NULL allowed wherever any table allows it.
fn common_schema(tables: &[Arc<dyn TableProvider>]) -> SchemaRef {
    let first = tables[0].schema();
    let fields = first.fields().iter().map(|field| {
        let allows = |table: &Arc<dyn TableProvider>| {
            table
                .schema()
                .field_with_name(field.name())
                .is_ok_and(|own| own.is_nullable())
        };
        field
            .as_ref()
            .clone()
            .with_nullable(tables.iter().any(allows))
    });
    Arc::new(Schema::new_with_metadata(
        fields.collect::<Vec<_>>(),
        first.metadata().clone(),
    ))
}

/// The position in `table` of each declared column. The list may leave out the partition columns, which come last.
fn declared_sources(table: &Arc<dyn TableProvider>, declared: &SchemaRef) -> Result<Vec<usize>> {
    let partitions = table
        .downcast_ref::<ListingTable>()
        .map_or(0, |table| table.options().table_partition_cols.len());
    let schema = table.schema();
    match_names(&names(&schema), partitions, declared).or_else(|cause| plan_err!("{cause}"))
}

pub fn conform(batch: &RecordBatch, sources: &[usize], schema: &SchemaRef) -> Result<RecordBatch> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let columns = sources.iter().zip(schema.fields()).map(|(&source, field)| {
        cast_with_options(batch.column(source), field.data_type(), &strict)
    });
    Ok(RecordBatch::try_new(
        Arc::clone(schema),
        columns.collect::<Result<_, _>>()?,
    )?)
}

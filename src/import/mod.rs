//! Reading Parquet and delimited text into record batches.
//!
//! Text goes through `lines` (decompress, decode, split), `dialect` and `header` (guess the
//! layout from the first lines) and `column` (keep each value exactly, then choose a type).

mod column;
mod dialect;
mod factory;
mod header;
mod lines;
mod parquet;
mod text;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err};
pub use factory::TableFactory;

use crate::table::{Builder, Options, off_runtime};

pub const TEXT_OPTIONS: &[&str] = &[
    "keys",
    "delimiter",
    "has_header",
    "skip_rows",
    "comment",
    "quote",
    "null_value",
    "decimal_separator",
    "encoding",
];

/// Counts the rows that `CREATE EXTERNAL TABLE ... STORED AS QUADTREE` reads, for a progress display.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::prelude::SessionConfig;
/// use datafusion_qdag::LoadProgress;
///
/// let progress = Arc::new(LoadProgress::default());
/// let config = SessionConfig::new().with_extension(Arc::clone(&progress));
/// assert_eq!(progress.rows_read(), 0);
/// ```
#[derive(Debug, Default)]
pub struct LoadProgress(AtomicU64);

impl LoadProgress {
    /// The rows read so far, by all loads of the session.
    pub fn rows_read(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn add(&self, rows: usize) {
        self.0.fetch_add(rows as u64, Relaxed);
    }
}

pub async fn read_text(
    state: &dyn Session,
    path: PathBuf,
    declared: Option<SchemaRef>,
    options: &Options,
) -> Result<Builder> {
    let (settings, progress) = (
        dialect::Settings::parse(options)?,
        state
            .config()
            .get_extension::<LoadProgress>()
            .unwrap_or_default(),
    );
    // The reader stops when this future is dropped.
    let alive = Arc::new(());
    let wanted = Arc::downgrade(&alive);
    let batch = off_runtime(move || {
        let proceed = |rows| {
            progress.add(rows);
            wanted.strong_count() > 0
        };
        text::read(&path, declared, &settings, proceed).map_err(|fault| match fault.line {
            Some(line) => exec_datafusion_err!("{}, line {line}: {}", path.display(), fault.cause),
            None => exec_datafusion_err!("{}: {}", path.display(), fault.cause),
        })
    })
    .await?;
    options.builder(batch.schema())?.with_batches(vec![batch])
}

/// For each declared column, its position among `names`: by name if all are there, and else in order.
fn match_names(names: &[&str], declared: &SchemaRef) -> Result<Vec<usize>, String> {
    let by_name = declared.fields().iter().map(|field| {
        names
            .iter()
            .position(|name| name == field.name())
            .or_else(|| {
                names
                    .iter()
                    .position(|name| name.eq_ignore_ascii_case(field.name()))
            })
    });
    let by_position =
        || (declared.fields().len() == names.len()).then(|| (0..names.len()).collect());
    let mismatch = || {
        format!(
            "{} columns are declared, but there are {}: {}",
            declared.fields().len(),
            names.len(),
            names.join(", ")
        )
    };
    by_name
        .collect::<Option<_>>()
        .or_else(by_position)
        .ok_or_else(mismatch)
}

/// What is wrong with a text file, and on which line.
#[derive(Debug)]
struct Fault {
    line: Option<u64>,
    cause: String,
}

impl Fault {
    fn at(line: u64, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }

    fn of_file(cause: impl ToString) -> Self {
        Self {
            line: None,
            cause: cause.to_string(),
        }
    }
}

/// The start of a value, quoted for a message.
fn excerpt(bytes: &[u8]) -> String {
    const SHOWN: usize = 60;
    format!(
        "{:?}{}",
        String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN)]),
        if bytes.len() > SHOWN { "..." } else { "" }
    )
}

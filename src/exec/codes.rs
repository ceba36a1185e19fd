//! Choosing the codes of a domain from its key columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::common::{Result, internal_datafusion_err};

use super::domain::{Domain, InputColumn};
use super::input::{InputData, key_array};
use crate::quadtree::MAX_ROWS;
use crate::relation::CHUNK_ROWS;
use crate::runtime::{Context, Halt, Lease, within_threads};
use crate::table::encoding::{KeyKind, KeyRange, Surrogates, Values, distinct_values};

/// The values that a domain's codes stand for. The code after them is NULL.
#[derive(Clone, Debug)]
pub struct Codes {
    pub values: Arc<Values>,
    pub has_nulls: bool,
}

impl Codes {
    pub fn size(&self) -> u32 {
        self.values.len() + u32::from(self.has_nulls)
    }
}

/// A key column as it comes.
pub enum KeyInput {
    Encoded {
        codes: Codes,
        dim: usize,
    },
    /// One array for each chunk.
    Raw(Vec<ArrayRef>, KeyKind),
    RowNumbers(usize),
}

impl KeyInput {
    pub fn kind(&self) -> KeyKind {
        match self {
            Self::Encoded { codes, .. } if matches!(*codes.values, Values::Bytes(_)) => {
                KeyKind::Bytes
            }
            Self::Raw(_, kind) => *kind,
            _ => KeyKind::Word,
        }
    }

    pub fn has_nulls(&self) -> bool {
        match self {
            Self::Encoded { codes, .. } => codes.has_nulls,
            Self::Raw(arrays, _) => arrays.iter().any(|array| array.null_count() > 0),
            Self::RowNumbers(_) => false,
        }
    }

    /// The most values that it can have.
    pub fn cost(&self) -> usize {
        match self {
            Self::Encoded { codes, .. } => codes.values.len() as usize,
            Self::Raw(arrays, _) => arrays.iter().map(|array| array.len()).sum(),
            Self::RowNumbers(rows) => *rows,
        }
    }
}

/// Each chunk of some batches: its batch, its first row there, its length and its first row overall.
pub fn chunks(batches: &[RecordBatch]) -> Vec<(&RecordBatch, usize, usize, usize)> {
    let (mut chunks, mut before) = (Vec::new(), 0);
    for batch in batches {
        let starts = (0..batch.num_rows()).step_by(CHUNK_ROWS);
        chunks.extend(starts.map(|start| {
            (
                batch,
                start,
                CHUNK_ROWS.min(batch.num_rows() - start),
                before + start,
            )
        }));
        before += batch.num_rows();
    }
    chunks
}

/// [`Context::map`] for tasks that can fail in DataFusion's ways.
pub fn in_parallel<T, R: Send>(
    context: &Context,
    tuples: usize,
    items: impl Iterator<Item = T> + Send,
    task: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    context
        .map(context.threads_for(tuples), items, |item| Ok(task(item)))?
        .into_iter()
        .collect()
}

pub fn column(data: &InputData, key: Option<usize>) -> Result<KeyInput> {
    match (data, key) {
        (InputData::Tree(scan), None) => Ok(KeyInput::RowNumbers(scan.snapshot.row_numbers())),
        (InputData::Tree(scan), Some(key)) => {
            let dim = scan.snapshot.columns.dim_of(scan.projection[key]);
            let dim = dim.ok_or_else(|| {
                internal_datafusion_err!("a join reads a payload column in place")
            })?;
            let key = scan.snapshot.common_key(dim)?;
            Ok(KeyInput::Encoded {
                codes: Codes {
                    values: Arc::clone(&key.values),
                    has_nulls: key.has_nulls,
                },
                dim,
            })
        }
        (
            InputData::Batches {
                schema, batches, ..
            },
            Some(key),
        ) => {
            let array = |(batch, start, len, _): (&RecordBatch, _, _, _)| {
                key_array(&batch.column(key).slice(start, len))
            };
            let kind = KeyKind::of(schema.field(key).data_type())
                .ok_or_else(|| internal_datafusion_err!("a join key has no keys"))?;
            Ok(KeyInput::Raw(
                chunks(batches)
                    .into_iter()
                    .map(array)
                    .collect::<Result<_>>()?,
                kind,
            ))
        }
        (InputData::Batches { .. }, None) => match data.rows_in_batches() {
            rows if rows >= MAX_ROWS => Err(Halt::TooManyRows.into()),
            rows => Ok(KeyInput::RowNumbers(rows)),
        },
    }
}

/// What gives keys their codes, if those are not positions among their values; and its memory.
pub type HeldSurrogates = Option<(Surrogates, Lease)>;

/// Codes that are dense, cover the domain, and leave as many columns as possible as they are.
pub fn choose_codes<'a>(
    context: &Context,
    domain: &Domain,
    at: impl Fn(InputColumn) -> &'a KeyInput,
) -> Result<(Codes, HeldSurrogates)> {
    let columns = || domain.columns.iter().map(|&id| at(id));
    let is_raw_word = |column: &KeyInput| matches!(column, KeyInput::Raw(_, KeyKind::Word));
    let (values, surrogates) = match dense_span(context, domain, &at)? {
        Some(span) => (Arc::new(span), None),
        None if domain.is_only_matched && columns().all(is_raw_word) => {
            let mut lease = context.lease(0)?;
            let proceed = |bytes| grow(context, &mut lease, bytes);
            let is_limited = context.pool.available().is_some();
            let surrogates = Surrogates::of(&raw_cover(domain, &at), is_limited, proceed)?;
            (Arc::new(surrogates.values()), Some((surrogates, lease)))
        }
        None => (dictionary(context, domain, &at)?, None),
    };
    let has_nulls = columns().any(KeyInput::has_nulls);
    Ok((Codes { values, has_nulls }, surrogates))
}

fn grow(context: &Context, lease: &mut Lease, bytes: usize) -> Result<()> {
    context.check_cancelled()?;
    Ok(lease.resize(bytes)?)
}

fn kind_of<'a>(domain: &Domain, at: impl Fn(InputColumn) -> &'a KeyInput) -> KeyKind {
    let first = domain.columns.first();
    first.map_or(KeyKind::Word, |&id| at(id).kind())
}

/// The arrays of the cover that have no codes yet.
fn raw_cover<'a>(domain: &Domain, at: impl Fn(InputColumn) -> &'a KeyInput) -> Vec<ArrayRef> {
    let arrays = domain.cover.iter().flat_map(|&id| match at(id) {
        KeyInput::Raw(arrays, _) => &arrays[..],
        _ => &[],
    });
    arrays.cloned().collect()
}

/// A span over all columns, which needs no lookups, or else one over the cover, which needs no dictionary.
fn dense_span<'a>(
    context: &Context,
    domain: &Domain,
    at: impl Fn(InputColumn) -> &'a KeyInput,
) -> Result<Option<Values>> {
    let count = domain.columns.iter().map(|&id| at(id).cost()).sum();
    let span_of = |range: KeyRange| {
        range
            .span()
            .filter(|span| KeyRange::is_dense(span.len(), count))
    };
    let mut ranges = Vec::new();
    for &id in &domain.columns {
        let range = match at(id) {
            KeyInput::RowNumbers(rows) => {
                return Ok(Some(Values::Span {
                    first: 0,
                    len: *rows as u32,
                }));
            }
            KeyInput::Encoded { codes, .. } => KeyRange::of_span(&codes.values),
            KeyInput::Raw(_, KeyKind::Bytes) => None,
            KeyInput::Raw(arrays, KeyKind::Word) => {
                // The first chunk mostly shows that a column is scattered.
                let (first, rest) = arrays.split_at(arrays.len().min(1));
                let first = first
                    .first()
                    .map_or(Ok(KeyRange::EMPTY), |array| KeyRange::of_array(array))?;
                match span_of(first) {
                    Some(_) => {
                        let of_array = |array: &ArrayRef| KeyRange::of_array(array);
                        let rest = in_parallel(context, at(id).cost() / 8, rest.iter(), of_array)?;
                        Some(rest.into_iter().fold(first, KeyRange::with))
                    }
                    None => None,
                }
            }
        };
        ranges.push((id, range));
    }
    let span_over = |ids: &Vec<InputColumn>| {
        let mut within = ranges.iter().filter(|(id, _)| ids.contains(id));
        span_of(within.try_fold(KeyRange::EMPTY, |hull, (_, range)| {
            Some(hull.with((*range)?))
        })?)
    };
    let span = span_over(&domain.columns).or_else(|| span_over(&domain.cover));
    Ok(span.filter(|_| kind_of(domain, at) == KeyKind::Word))
}

/// The values of the cover, in order.
fn dictionary<'a>(
    context: &Context,
    domain: &Domain,
    at: impl Fn(InputColumn) -> &'a KeyInput,
) -> Result<Arc<Values>> {
    let mut parts: Vec<Arc<Values>> = Vec::new();
    for &id in &domain.cover {
        if let KeyInput::Encoded { codes, .. } = at(id)
            && !parts.iter().any(|part| Arc::ptr_eq(part, &codes.values))
        {
            parts.push(Arc::clone(&codes.values));
        }
    }
    let (raw, kind) = (raw_cover(domain, &at), kind_of(domain, &at));
    let mut lease = context.lease(0)?;
    if !raw.is_empty() || parts.is_empty() {
        let proceed = |bytes| grow(context, &mut lease, bytes);
        let values = within_threads(context.threads, || distinct_values(kind, &raw, proceed))?;
        parts.push(Arc::new(values));
    }
    // A few values that a table's dictionary has, such as the start of a search, leave that as it is.
    if let Some(largest) = parts.iter().max_by_key(|part| part.len()).cloned() {
        parts.retain(|part| part.len() >= largest.len() / 16 || !part.lies_within(&largest));
    }
    if parts.len() == 1 {
        return Ok(parts.remove(0));
    }
    lease.resize(parts.iter().map(|part| part.len() as usize * 16).sum())?;
    let parts: Vec<&Values> = parts.iter().map(AsRef::as_ref).collect();
    Ok(Arc::new(Values::union(&parts)?))
}

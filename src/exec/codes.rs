//! Choosing the codes of a domain from its key columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::common::{Result, internal_datafusion_err};

use super::domain::{Domain, InputColumn};
use super::input::{InputData, key_array};
use crate::quadtree::MAX_ROWS;
use crate::relation::CHUNK_ROWS;
use crate::runtime::{Context, Halt, within_threads};
use crate::table::encoding::{KeyKind, KeyRange, Values, distinct_values};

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

/// Codes that are dense, cover the domain, and leave as many columns as possible as they are.
pub fn choose_codes<'a>(
    context: &Context,
    domain: &Domain,
    at: impl Fn(InputColumn) -> &'a KeyInput,
) -> Result<Codes> {
    let has_nulls = domain.columns.iter().any(|&id| at(id).has_nulls());
    let mut ranges = Vec::new();
    for &id in &domain.columns {
        let range = match at(id) {
            KeyInput::RowNumbers(rows) => {
                return Ok(Codes {
                    values: Arc::new(Values::Span {
                        first: 0,
                        len: *rows as u32,
                    }),
                    has_nulls,
                });
            }
            KeyInput::Encoded { codes, .. } => KeyRange::of_span(&codes.values),
            KeyInput::Raw(_, KeyKind::Bytes) => None,
            KeyInput::Raw(arrays, KeyKind::Word) => {
                let ranges = in_parallel(context, at(id).cost() / 8, arrays.iter(), |array| {
                    KeyRange::of_array(array)
                })?;
                Some(ranges.into_iter().fold(KeyRange::EMPTY, KeyRange::with))
            }
        };
        ranges.push((id, range));
    }
    // A span over all columns needs no lookups. One over the cover needs no dictionary.
    let (count, kind) = (
        domain.columns.iter().map(|&id| at(id).cost()).sum(),
        domain
            .columns
            .first()
            .map_or(KeyKind::Word, |&id| at(id).kind()),
    );
    for ids in [&domain.columns, &domain.cover]
        .into_iter()
        .filter(|_| kind == KeyKind::Word)
    {
        let mut within = ranges.iter().filter(|(id, _)| ids.contains(id));
        let hull = within.try_fold(KeyRange::EMPTY, |hull, (_, range)| {
            Some(hull.with((*range)?))
        });
        if let Some(span) = hull
            .and_then(KeyRange::span)
            .filter(|span| KeyRange::is_dense(span.len(), count))
        {
            return Ok(Codes {
                values: Arc::new(span),
                has_nulls,
            });
        }
    }

    let (mut parts, mut raw): (Vec<Arc<Values>>, Vec<ArrayRef>) = Default::default();
    for &id in &domain.cover {
        match at(id) {
            KeyInput::Encoded { codes, .. }
                if !parts.iter().any(|part| Arc::ptr_eq(part, &codes.values)) =>
            {
                parts.push(Arc::clone(&codes.values))
            }
            KeyInput::Raw(arrays, _) => raw.extend_from_slice(arrays),
            _ => {}
        }
    }
    let mut lease = context.lease(0)?;
    if !raw.is_empty() || parts.is_empty() {
        let proceed = |bytes| {
            Ok(context
                .check_cancelled()
                .and_then(|()| lease.resize(bytes))?)
        };
        let values = within_threads(context.threads, || distinct_values(kind, &raw, proceed))?;
        parts.push(Arc::new(values));
    }
    // A few values that a table's dictionary has, such as the start of a search, leave that as it is.
    if let Some(largest) = parts.iter().max_by_key(|part| part.len()).cloned() {
        parts.retain(|part| part.len() >= largest.len() / 16 || !part.lies_within(&largest));
    }
    if parts.len() == 1 {
        return Ok(Codes {
            values: parts.remove(0),
            has_nulls,
        });
    }
    lease.resize(parts.iter().map(|part| part.len() as usize * 16).sum())?;
    Ok(Codes {
        values: Arc::new(Values::union(
            &parts.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
        )?),
        has_nulls,
    })
}

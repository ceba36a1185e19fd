//! Putting a query's inputs into common codes.
//!
//! Quadtree tables get a mapping from their coordinates, which for a self-join or for
//! small integer ids is the identity. Record batches are encoded.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};

use super::Query;
use super::domain::{self, ColumnId, Domain};
use crate::engine::{Engine, Lasting, Mapping, ROW_NUMBER, Source, Strategy, TreeSource};
use crate::formula::{Block, Clause};
use crate::quadtree::{MAX_ROWS, RangeSet};
use crate::runtime::{Context, Halt, Lease};
use crate::search::{CHUNK_ROWS, Chunk, Rows};
use crate::table::Scan;
use crate::table::encoding::{
    Encoder, KeyKind, KeyRange, ValueSet, Values, distinct_values, without_dictionary,
};

/// An input's rows.
#[derive(Clone)]
pub enum InputData {
    Tree(Scan),
    Batches {
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
        _lease: Arc<Lease>,
    },
}

impl InputData {
    /// The record batches, of which a quadtree has none.
    pub fn batches(&self) -> &[RecordBatch] {
        if let Self::Batches { batches, .. } = self {
            batches
        } else {
            &[]
        }
    }

    pub fn rows_in_batches(&self) -> usize {
        self.batches().iter().map(RecordBatch::num_rows).sum()
    }
}

/// The form of a column that keys are read from.
pub fn key_array(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(normalize_float_zero(&without_dictionary(array)?))
}

/// The values that a domain's codes stand for. The code after them is NULL.
#[derive(Clone, Debug)]
pub struct Codes {
    pub values: Arc<Values>,
    pub has_nulls: bool,
}

impl Codes {
    fn size(&self) -> u32 {
        self.values.len() + u32::from(self.has_nulls)
    }
}

pub struct Bound {
    pub engine: Engine,
    pub block: Block<RangeSet>,
    /// By domain.
    pub codes: Vec<Codes>,
    _leases: Vec<Lease>,
}

/// A key column as it comes.
enum KeyInput {
    Encoded {
        codes: Codes,
        dim: usize,
    },
    /// One array for each chunk.
    Raw(Vec<ArrayRef>, KeyKind),
    RowNumbers(usize),
}

impl KeyInput {
    fn kind(&self) -> KeyKind {
        match self {
            Self::Encoded { codes, .. } if matches!(*codes.values, Values::Bytes(_)) => {
                KeyKind::Bytes
            }
            Self::Raw(_, kind) => *kind,
            _ => KeyKind::Word,
        }
    }

    fn has_nulls(&self) -> bool {
        match self {
            Self::Encoded { codes, .. } => codes.has_nulls,
            Self::Raw(arrays, _) => arrays.iter().any(|array| array.null_count() > 0),
            Self::RowNumbers(_) => false,
        }
    }

    /// The most values that it can have.
    fn cost(&self) -> usize {
        match self {
            Self::Encoded { codes, .. } => codes.values.len() as usize,
            Self::Raw(arrays, _) => arrays.iter().map(|array| array.len()).sum(),
            Self::RowNumbers(rows) => *rows,
        }
    }
}

/// Each chunk of some batches: its batch, its first row there, its length and its first row overall.
fn chunks(batches: &[RecordBatch]) -> Vec<(&RecordBatch, usize, usize, usize)> {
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

/// Where a recursive step keeps its encoded inputs, and by input, whether it is the same in every step.
pub type Steady = (Arc<Lasting>, Vec<bool>);

pub fn bind(
    context: Context,
    strategy: Strategy,
    query: &Query,
    inputs: &[InputData],
    steady: Option<Steady>,
) -> Result<Bound> {
    let columns: Vec<Vec<KeyInput>> = inputs
        .iter()
        .zip(&query.inputs)
        .map(|(data, spec)| spec.keys.iter().map(|&key| column(data, key)).collect())
        .collect::<Result<_>>()?;
    let at = |(input, key): ColumnId| &columns[input][key];
    let (domains, domain_of) = domain::find(&query.block, query.var_count(), |id| at(id).cost());
    let work = |domain: &Domain| {
        domain
            .columns
            .iter()
            .map(|&id| at(id).cost())
            .sum::<usize>()
    };
    let is_costly = |domain: &&Domain| {
        domain.cover.len() > 1
            || domain
                .cover
                .iter()
                .any(|&id| matches!(at(id), KeyInput::Raw(..)))
    };
    let codes = in_parallel(
        &context,
        domains.iter().filter(is_costly).map(work).sum(),
        domains.iter(),
        |domain| choose_codes(&context, domain, at),
    )?;

    let mut binder = Binder {
        context: &context,
        leases: Vec::new(),
        domains: &domains,
        codes: &codes,
        steady: steady.as_ref(),
    };
    let sources = binder.sources(inputs, &columns)?;
    let (_leases, failure) = (binder.leases, RefCell::new(None));
    let block = query.block.translate(&|var| var, &|var, set: &ValueSet| {
        let codes = &codes[domain_of[var]];
        let ranges = set
            .resolve(&codes.values)
            .map_err(|error| failure.replace(Some(error)))
            .unwrap_or_default();
        match ranges.intersect(&(0..codes.size()).into()) {
            ranges if ranges.is_empty() || ranges.covers(codes.size()) => {
                Clause::constant(!ranges.is_empty())
            }
            ranges => Clause::In(var, ranges),
        }
    });
    failure.into_inner().map_or(Ok(()), Err)?;
    let sizes = domain_of
        .iter()
        .map(|&domain| codes[domain].size())
        .collect();
    Ok(Bound {
        engine: Engine {
            context,
            sources,
            domains: domain_of,
            sizes,
            strategy,
            lasting: steady.map(|(lasting, _)| lasting),
            patience: Default::default(),
            last_method: Arc::default(),
        },
        block,
        codes,
        _leases,
    })
}

fn column(data: &InputData, key: Option<usize>) -> Result<KeyInput> {
    match (data, key) {
        (InputData::Tree(scan), None) => Ok(KeyInput::RowNumbers(scan.snapshot.tree.row_count())),
        (InputData::Tree(scan), Some(key)) => {
            let dim = scan.snapshot.dim_of(scan.projection[key]);
            let dim = dim.ok_or_else(|| {
                internal_datafusion_err!("a join reads a payload column in place")
            })?;
            let key = &scan.snapshot.keys[dim];
            Ok(KeyInput::Encoded {
                codes: Codes {
                    values: Arc::clone(&key.values),
                    has_nulls: key.profile.nulls > 0,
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
fn choose_codes<'a>(
    context: &Context,
    domain: &Domain,
    at: impl Fn(ColumnId) -> &'a KeyInput,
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
        parts.push(Arc::new(distinct_values(kind, &raw, |bytes| {
            Ok(context
                .check_cancelled()
                .and_then(|()| lease.resize(bytes))?)
        })?));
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

struct Binder<'a> {
    context: &'a Context,
    domains: &'a [Domain],
    codes: &'a [Codes],
    steady: Option<&'a Steady>,
    leases: Vec<Lease>,
}

impl Binder<'_> {
    fn domain_of(&self, column: ColumnId) -> Option<usize> {
        self.domains
            .iter()
            .position(|domain| domain.columns.contains(&column))
    }

    fn sources(&mut self, inputs: &[InputData], columns: &[Vec<KeyInput>]) -> Result<Vec<Source>> {
        let (context, codes) = (self.context, self.codes);
        // Each dictionary is mapped once into each domain, and each domain gets one encoder.
        let (mut to_map, mut to_encode): (Vec<(&Codes, usize)>, Vec<usize>) = Default::default();
        let is_same =
            |a: &Codes, b: &Codes| Arc::ptr_eq(&a.values, &b.values) && a.has_nulls == b.has_nulls;
        for (index, domain) in self.domains.iter().enumerate() {
            let mut is_borrowed = false;
            for &(input, key) in &domain.columns {
                match &columns[input][key] {
                    KeyInput::Encoded { codes: own, .. } => {
                        is_borrowed |= Arc::ptr_eq(&own.values, &codes[index].values);
                        if !to_map
                            .iter()
                            .any(|(other, domain)| *domain == index && is_same(own, other))
                        {
                            to_map.push((own, index));
                        }
                    }
                    _ if !to_encode.contains(&index) => to_encode.push(index),
                    _ => {}
                }
            }
            self.leases.push(context.lease(if is_borrowed {
                0
            } else {
                codes[index].values.size_in_bytes()
            })?);
        }
        let needs_table = |(own, domain): &&(&Codes, usize)| {
            own.values
                .shift_to(&codes[*domain].values, own.has_nulls)
                .is_none()
        };
        let entries: usize = to_map
            .iter()
            .filter(needs_table)
            .map(|(own, _)| own.size() as usize)
            .sum();
        self.leases.push(context.lease(entries * 4)?);
        let mappings = in_parallel(context, entries / 2, to_map.iter(), |(own, domain)| {
            Ok(own.values.map_to(&codes[*domain].values, own.has_nulls))
        })?;
        let encoder_bytes = to_encode
            .iter()
            .map(|&domain| Encoder::bytes_for(&codes[domain].values))
            .sum();
        let _lease = context.lease(encoder_bytes)?;
        let encoders = in_parallel(context, encoder_bytes / 16, to_encode.iter(), |&domain| {
            Ok(Encoder::new(&codes[domain].values))
        })?;

        let source = |(input, (data, columns)): (usize, (&InputData, &Vec<KeyInput>))| match data {
            InputData::Tree(scan) => {
                let mapped = columns.iter().enumerate().map(|(key, column)| {
                    let KeyInput::Encoded { codes: own, dim } = column else {
                        return (ROW_NUMBER, Mapping::Shift(0));
                    };
                    let position = to_map.iter().position(|(other, domain)| {
                        Some(*domain) == self.domain_of((input, key)) && is_same(own, other)
                    });
                    (
                        *dim,
                        position.map_or(Mapping::Shift(0), |position| mappings[position].clone()),
                    )
                });
                Ok(Source::Tree(TreeSource {
                    tree: Arc::clone(&scan.snapshot.tree),
                    region: scan.region()?,
                    columns: mapped.collect(),
                }))
            }
            InputData::Batches { batches, .. } => {
                let encoder = |key| {
                    to_encode
                        .iter()
                        .position(|&domain| Some(domain) == self.domain_of((input, key)))
                        .map(|at| &encoders[at])
                };
                let keys: Vec<_> = columns
                    .iter()
                    .enumerate()
                    .map(|(key, column)| (column, encoder(key)))
                    .collect();
                let span = |key| match self
                    .domain_of((input, key))
                    .map(|domain| &*codes[domain].values)
                {
                    Some(&Values::Span { first, len }) => Some([first, len.into()]),
                    _ => None,
                };
                let spans: Option<Vec<[u64; 2]>> = (0..keys.len()).map(span).collect();
                match self
                    .steady
                    .filter(|(_, is_steady)| is_steady[input])
                    .zip(spans)
                {
                    Some(((lasting, _), spans)) => {
                        lasting.encoded(input, spans.concat(), || encode(context, batches, &keys))
                    }
                    None => encode(context, batches, &keys),
                }
                .map(Source::Rows)
            }
        };
        inputs.iter().zip(columns).enumerate().map(source).collect()
    }
}

fn encode(
    context: &Context,
    batches: &[RecordBatch],
    columns: &[(&KeyInput, Option<&Encoder>)],
) -> Result<Rows> {
    let rows = batches.iter().map(RecordBatch::num_rows).sum();
    let encoded = in_parallel(
        context,
        rows,
        chunks(batches).into_iter().enumerate(),
        |(chunk, (_, _, len, first))| {
            let codes = columns.iter().map(|column| match column {
                (KeyInput::Raw(arrays, _), Some(encoder)) => encoder.encode(&arrays[chunk]),
                _ => Ok((first as u32..).take(len).collect()),
            });
            Ok(Chunk::new(
                context,
                codes.collect::<Result<_>>()?,
                None,
                len,
            )?)
        },
    )?;
    let ordered = columns
        .iter()
        .any(|(column, _)| matches!(column, KeyInput::RowNumbers(_)));
    Ok(Rows {
        ordered,
        ..Rows::bag(encoded, columns.len())
    })
}

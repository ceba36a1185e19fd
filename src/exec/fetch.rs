//! Turning codes and totals into Arrow arrays.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, Decimal128Array, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{cast, concat, interleave, take};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};

use super::bind::Bound;
use super::codes::Codes;
use super::input::InputData;
use super::query::{Output, Query};
use crate::aggregate::Groups;
use crate::engine::{Engine, Source};
use crate::formula::{Repr, Var};
use crate::relation::{Held, Numbers, gathered};
use crate::runtime::{Context, Lease};
use crate::table::Scan;
use crate::table::arrays::{locate, starts_of};
use crate::table::encoding::array_of_integers;

/// Tuples of codes, which may be groups with their totals.
pub struct Coded<'a> {
    pub vars: &'a [Var],
    pub columns: Vec<&'a [u32]>,
    pub len: usize,
    /// Absent if all are one.
    pub counts: Option<&'a [u64]>,
    /// The measures of all groups, and the first of the groups that these are.
    pub measures: &'a [Vec<ArrayRef>],
    pub first: usize,
}

impl<'a> Coded<'a> {
    pub fn tuples(vars: &'a [Var], columns: Vec<&'a [u32]>, len: usize) -> Self {
        Self {
            vars,
            columns,
            len,
            counts: None,
            measures: &[],
            first: 0,
        }
    }

    pub fn groups(vars: &'a [Var], groups: &'a Groups, span: Range<usize>) -> Self {
        let columns = groups.keys.iter().map(|keys| &keys[span.clone()]).collect();
        Self {
            vars,
            columns,
            len: span.len(),
            counts: Some(&groups.counts[span.clone()]),
            measures: &groups.measures,
            first: span.start,
        }
    }

    /// Weights saturate, so past that no total is right.
    fn check_counts(&self) -> Result<()> {
        match self
            .counts
            .into_iter()
            .flatten()
            .fold(0, |all, count| all | count)
            >> 63
        {
            0 => Ok(()),
            _ => Err(exec_datafusion_err!("count(*) overflows a 64-bit integer")),
        }
    }
}

#[derive(Debug)]
pub struct Fetcher {
    context: Context,
    /// By variable.
    codes: Vec<Codes>,
    /// By input: its rows, if anything is fetched from them.
    payloads: Vec<Option<Payload>>,
    /// By input: the row of each code of its unique key, if it is fetched by that.
    rows_by_key: Vec<Option<Arc<Held<Vec<u32>>>>>,
}

#[derive(Debug)]
enum Payload {
    Tree(Scan),
    Batches {
        batches: Vec<RecordBatch>,
        _lease: Arc<Lease>,
        /// The number of each batch's first row.
        starts: Vec<u32>,
        /// By column: all its batches in one array, if that is of numbers and there is room for it.
        joined: Vec<OnceLock<Option<(ArrayRef, Lease)>>>,
    },
}

impl Fetcher {
    pub fn new(query: &Query, bound: &Bound, inputs: Vec<InputData>) -> Result<Self> {
        let rows_by_key = (0..inputs.len()).map(|index| {
            let key = query.fetched_by(index);
            key.map(|(key, var)| rows_by_code(&bound.engine, index, key, var))
                .transpose()
        });
        let rows_by_key: Vec<_> = rows_by_key.collect::<Result<_>>()?;
        let payload = |(index, data): (usize, InputData)| match data {
            _ if !query.has_payload(index) && rows_by_key[index].is_none() => None,
            InputData::Tree(scan) => Some(Payload::Tree(scan)),
            InputData::Batches {
                schema,
                batches,
                _lease,
            } => {
                let joined = schema.fields().iter().map(|_| OnceLock::new()).collect();
                Some(Payload::Batches {
                    starts: starts_of(batches.iter().map(RecordBatch::num_rows)),
                    batches,
                    _lease,
                    joined,
                })
            }
        };
        Ok(Self {
            context: bound.engine.context.clone(),
            codes: bound
                .engine
                .domains
                .iter()
                .map(|&domain| bound.codes[domain].clone())
                .collect(),
            payloads: inputs.into_iter().enumerate().map(payload).collect(),
            rows_by_key,
        })
    }

    /// The code of a variable's NULL, if it has one.
    pub fn null_of(&self, var: Var) -> Option<u32> {
        self.codes[var]
            .has_nulls
            .then(|| self.codes[var].values.len())
    }

    pub fn array(&self, output: Output, data_type: &DataType, coded: &Coded) -> Result<ArrayRef> {
        match output {
            Output::Key(position) => {
                let Codes { values, has_nulls } = &self.codes[coded.vars[position]];
                values.to_array(coded.columns[position], data_type, *has_nulls)
            }
            Output::Payload {
                position,
                input,
                column,
                key,
            } => match self.rows_by_key[input].as_ref().filter(|_| key.is_some()) {
                Some(rows) => self.payload(
                    input,
                    column,
                    &gathered(&rows.values, coded.columns[position]),
                ),
                None => self.payload(input, column, coded.columns[position]),
            },
            Output::Count => {
                coded.check_counts()?;
                Ok(Arc::new(match coded.counts {
                    Some(counts) => {
                        Int64Array::from_iter_values(counts.iter().map(|&count| count as i64))
                    }
                    None => Int64Array::from_value(1, coded.len),
                }))
            }
            Output::Measure { measure, column } => {
                coded.check_counts()?;
                retyped(
                    coded.measures[measure][column].slice(coded.first, coded.len),
                    data_type,
                )
            }
        }
    }

    fn payload(&self, input: usize, column: usize, rows: &[u32]) -> Result<ArrayRef> {
        let whole = match self.payloads[input]
            .as_ref()
            .ok_or_else(|| internal_datafusion_err!("the rows of an input were not kept"))?
        {
            Payload::Tree(scan) => return scan.snapshot.fetch(scan.projection[column], rows),
            Payload::Batches {
                batches,
                starts,
                joined,
                ..
            } => {
                let arrays = || {
                    batches
                        .iter()
                        .map(|batch| batch.column(column).as_ref())
                        .collect::<Vec<&dyn Array>>()
                };
                let join = || {
                    let width = batches
                        .first()?
                        .column(column)
                        .data_type()
                        .primitive_width()?;
                    let lease = self
                        .context
                        .lease(width * batches.iter().map(RecordBatch::num_rows).sum::<usize>())
                        .ok()?;
                    Some((concat(&arrays()).ok()?, lease))
                };
                match (&batches[..], joined[column].get()) {
                    ([only], _) => only.column(column),
                    (_, Some(Some((whole, _)))) => whole,
                    // For a few rows, joining the batches would not pay.
                    (_, known) if known.is_some() || rows.len() < 1024 => {
                        return Ok(interleave(&arrays(), &locate(starts, rows))?);
                    }
                    _ => {
                        joined[column].get_or_init(join);
                        return self.payload(input, column, rows);
                    }
                }
            }
        };
        Ok(take(whole, &UInt32Array::from(rows.to_vec()), None)?)
    }
}

/// The row of an input that has each code of `var` in its `key`. Codes that it lacks are in no result.
fn rows_by_code(
    engine: &Engine,
    input: usize,
    key: usize,
    var: Var,
) -> Result<Arc<Held<Vec<u32>>>> {
    let Source::Rows(rows) = &engine.sources[input] else {
        return Err(internal_datafusion_err!("a quadtree is fetched by a key"));
    };
    let mut by_code = vec![0; engine.sizes[var] as usize];
    for (code, row) in rows.column(key).into_iter().zip(0..) {
        if let Some(own) = by_code.get_mut(code as usize) {
            *own = row;
        }
    }
    Ok(Held::new(&engine.context, 4 * by_code.len(), by_code)?)
}

/// A measure's numbers as values of `data_type`.
fn retyped(array: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    if array.data_type() == data_type {
        return Ok(array);
    }
    if !matches!(
        array.data_type(),
        DataType::Int64 | DataType::Decimal128(..)
    ) {
        return Ok(cast(&array, data_type)?);
    }
    let nulls = array.nulls().cloned();
    let repr = match data_type {
        DataType::Decimal128(..) => Repr::Wide,
        _ if data_type.is_floating() => Repr::Float,
        _ => Repr::Int,
    };
    match Numbers::of_array(&array).into_repr(repr) {
        Numbers::Int(values) => array_of_integers(data_type, values, nulls),
        Numbers::Wide(values) => Ok(Arc::new(
            Decimal128Array::new(values.into(), nulls).with_data_type(data_type.clone()),
        )),
        floats => Ok(cast(&floats.into_array(nulls), data_type)?),
    }
}

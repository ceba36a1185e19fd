//! Choosing how a segment stores each column.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Decimal128Type};
use datafusion::common::Result;
use rayon::prelude::*;

use super::input::Input;
use crate::quadtree::bit_width;
use crate::table::attribute::Encoding;
use crate::table::columns::Columns;
use crate::table::encoding::{Encoder, KeyKind, KeyRange, Values, distinct_values};
use crate::table::profile::Profile;

/// What becomes of integer keys that are sparse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sparse {
    /// They get a dictionary, which makes them dense for joins, unless that would cost too much space.
    AsSpaceAllows,
    AlwaysDense,
}

pub struct Design {
    /// By dimension.
    pub values: Vec<Arc<Values>>,
    /// By attribute.
    pub encodings: Vec<Encoding>,
}

impl Design {
    pub fn new(columns: &Columns, sparse: Sparse, input: &mut Input) -> Result<Self> {
        let own = columns
            .keys
            .iter()
            .map(|&field| key_values(columns, field, sparse, input));
        let own = own.collect::<Result<_>>()?;
        let values = share_values(columns, own, input)?;
        let budget = input.budget / (2 * columns.len().max(1));
        let encodings = columns
            .attributes()
            .map(|field| encoding(columns.stored_type(field), field, budget, input));
        Ok(Self {
            values,
            encodings: encodings.collect::<Result<_>>()?,
        })
    }

    /// The key that only labels links between the others, as the predicate of a triple does. A number
    /// of few values is more likely a rating, which few queries select by.
    pub fn label(&self, profiles: &[Profile]) -> Option<usize> {
        const MOST_RATINGS: u32 = 16;
        /// Every other key has this many times its values.
        const NARROWER: u64 = 64;
        let (dim, own) = profiles
            .iter()
            .enumerate()
            .min_by_key(|(_, own)| own.distinct)?;
        let is_wide =
            |other: &&Profile| u64::from(other.distinct) >= NARROWER * u64::from(own.distinct);
        let least = if matches!(*self.values[dim], Values::Bytes(_)) {
            1
        } else {
            MOST_RATINGS
        };
        let wide = profiles.iter().filter(is_wide).count();
        (own.distinct > least && wide >= 2 && wide + 1 == profiles.len()).then_some(dim)
    }
}

fn kind_of(columns: &Columns, field: usize) -> KeyKind {
    KeyKind::of(columns.data_type(field)).unwrap_or(KeyKind::Bytes)
}

/// A span where the keys are dense, and else as `sparse` says.
fn key_values(
    columns: &Columns,
    field: usize,
    sparse: Sparse,
    input: &mut Input,
) -> Result<Values> {
    /// What a dictionary entry takes, in bits, beyond the gap to the next.
    const ENTRY_OVERHEAD: usize = 9;
    let (rows, arity, mut range) = (input.len, columns.keys.len(), KeyRange::EMPTY);
    if kind_of(columns, field) == KeyKind::Bytes {
        return input.dictionary(field, KeyKind::Bytes);
    }
    input.for_each_group(field, |arrays| {
        let ranges = arrays.par_iter().map(|array| KeyRange::of_array(array));
        range = range.with(ranges.try_reduce(|| KeyRange::EMPTY, |a, b| Ok(a.with(b)))?);
        Ok(true)
    })?;
    let span = match range.span() {
        Some(span) if KeyRange::is_dense(span.len(), rows) => return Ok(span),
        span => span.filter(|_| sparse == Sparse::AsSpaceAllows),
    };
    let len = span.as_ref().map_or(u32::MAX, Values::len);
    let dictionary = input.dictionary(field, KeyKind::Word)?;
    let distinct = dictionary.len() as usize;
    let gap = bit_width((len as usize / distinct.max(1)) as u64);
    // The paper's bound leaves 2 log l bits a tuple beyond the coordinates; spend at most 1.5.
    let affordable = distinct * (gap + ENTRY_OVERHEAD)
        <= rows * gap + rows * bit_width(len.into()) * 3 / (2 * arity);
    Ok(span.filter(|_| !affordable).unwrap_or(dictionary))
}

/// Lets columns of one type share a dictionary if a quarter of the smaller one is common.
fn share_values(columns: &Columns, own: Vec<Values>, input: &Input) -> Result<Vec<Arc<Values>>> {
    let mut shared: Vec<Arc<Values>> = Vec::new();
    for (values, &field) in own.into_iter().zip(&columns.keys) {
        let mut values = Arc::new(values);
        for earlier in 0..shared.len() {
            let other = Arc::clone(&shared[earlier]);
            let has_span = [&values, &other]
                .iter()
                .any(|values| matches!(***values, Values::Span { .. }));
            if has_span || columns.data_type(columns.keys[earlier]) != columns.data_type(field) {
                continue;
            }
            let union = input.union(kind_of(columns, field), &[&values, &other])?;
            let [a, b, both] = [&*values, &*other, &union].map(|values| values.len() as usize);
            if (a + b - both) * 4 >= a.min(b) {
                values = Arc::new(union);
                shared
                    .iter_mut()
                    .filter(|own| Arc::ptr_eq(own, &other))
                    .for_each(|own| *own = Arc::clone(&values));
                break;
            }
        }
        shared.push(values);
    }
    Ok(shared)
}

/// Text and the like get a dictionary if the mean value repeats, and that fits in `budget`.
fn encoding(
    data_type: &DataType,
    field: usize,
    budget: usize,
    input: &mut Input,
) -> Result<Encoding> {
    let (mut fits, rows) = (true, input.len);
    match KeyKind::of(data_type) {
        None => return Ok(Encoding::Plain),
        Some(KeyKind::Word) => return Ok(Encoding::Words),
        Some(KeyKind::Bytes) if matches!(data_type, DataType::Decimal128(..)) => {
            input.for_each_group(field, |arrays| {
                let mut values = arrays
                    .iter()
                    .flat_map(|array| array.as_primitive::<Decimal128Type>())
                    .flatten();
                fits = values.all(|value| i64::try_from(value).is_ok());
                Ok(fits)
            })?;
            return Ok(if fits {
                Encoding::Words
            } else {
                Encoding::Plain
            });
        }
        Some(KeyKind::Bytes) => {}
    }
    let (resources, mut dictionary) = (input.resources, Values::of_bytes(&[])?);
    input.for_each_group(field, |arrays| {
        let more = distinct_values(KeyKind::Bytes, arrays, |_| resources.proceed(0))?;
        dictionary = if dictionary.len() == 0 {
            more
        } else {
            Values::union(&[&dictionary, &more])?
        };
        fits = dictionary.len() as usize <= rows / 2
            && dictionary.size_in_bytes() + Encoder::bytes_for(&dictionary) <= budget;
        Ok(fits)
    })?;
    Ok(if fits {
        Encoding::Coded(Arc::new(dictionary))
    } else {
        Encoding::Plain
    })
}

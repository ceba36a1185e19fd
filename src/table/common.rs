//! One numbering for a key's values in all the segments of a table.

use std::sync::Arc;

use datafusion::common::Result;

use super::encoding::{KeyRange, Values};
use super::segment::Segment;
use crate::engine::Mapping;

#[derive(Debug)]
pub struct CommonKey {
    pub values: Arc<Values>,
    pub has_nulls: bool,
    /// By segment: how its coordinates become these.
    pub mappings: Vec<Mapping>,
}

impl CommonKey {
    /// For each dimension. One that is not dense gets the first segment's values, and no use.
    pub fn of(segments: &[&Segment], is_dense: impl Fn(usize) -> bool) -> Result<Vec<Self>> {
        let all: Vec<&[Arc<Values>]> = segments
            .iter()
            .map(|segment| segment.values())
            .collect::<Result<_>>()?;
        let (first, rows) = (
            all[0],
            segments.iter().map(|segment| segment.summary.rows).sum(),
        );
        let mut keys: Vec<Self> = Vec::new();
        for dim in 0..first.len() {
            // Dimensions that share a dictionary go on sharing it.
            let sharing: Vec<usize> = (0..first.len())
                .filter(|&own| Arc::ptr_eq(&first[own], &first[dim]))
                .collect();
            let later: Vec<&Values> = all[1..]
                .iter()
                .flat_map(|values| sharing.iter().map(|&own| &*values[own]))
                .collect();
            let values = match keys.get(sharing[0]) {
                Some(earlier) => Arc::clone(&earlier.values),
                None if later.is_empty() || !is_dense(dim) => Arc::clone(&first[dim]),
                None => extended(&first[dim], &later, rows)?,
            };
            let has_nulls = |segment: &Segment| segment.summary.keys[dim].has_nulls();
            let mapping = |(own, segment): (&&[Arc<Values>], &&Segment)| {
                own[dim].map_to(&values, has_nulls(segment))
            };
            let mappings = all.iter().zip(segments).map(mapping).collect();
            keys.push(Self {
                has_nulls: segments.iter().any(|segment| has_nulls(segment)),
                mappings,
                values,
            });
        }
        Ok(keys)
    }
}

/// Values that cover `base` and `later`, and that leave the coordinates of `base` as they are if they can.
fn extended(base: &Arc<Values>, later: &[&Values], rows: usize) -> Result<Arc<Values>> {
    let hull = KeyRange::of_span(base).map(|span| {
        later
            .iter()
            .fold(span, |hull, values| hull.with(KeyRange::of_words(values)))
    });
    if let Some(span) = hull
        .and_then(KeyRange::span)
        .filter(|span| KeyRange::is_dense(span.len(), rows))
    {
        return Ok(Arc::new(span));
    }
    if later.iter().all(|values| values.lies_within(base)) {
        return Ok(Arc::clone(base));
    }
    Values::union(&[&[&**base], later].concat()).map(Arc::new)
}

//! What a table tells DataFusion of itself. DataFusion answers aggregates from what is exact, so
//! nothing is until it has been checked against the rows.

use arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics};

use super::encoding::is_float;
use super::segment::Segment;
use super::snapshot::Snapshot;

impl Snapshot {
    /// Reads and checks every part.
    pub fn check(&self) -> Result<()> {
        self.layers.iter().try_for_each(|layer| {
            layer.segment.index()?;
            layer
                .segment
                .attributes
                .iter()
                .try_for_each(|attribute| attribute.check())
        })
    }

    pub fn statistics(&self, fields: impl Iterator<Item = usize>) -> Statistics {
        let column = |field: usize| match self.unchanged() {
            _ if field == self.columns.len() => ColumnStatistics::new_unknown(),
            Some(segment) => of_column(segment, field),
            None => of_column(&self.layers[0].segment, field).to_inexact(),
        };
        let mut statistics =
            Statistics::default().with_num_rows(Precision::Exact(self.row_count()));
        statistics.column_statistics = fields.map(column).collect();
        statistics
    }
}

fn of_column(segment: &Segment, field: usize) -> ColumnStatistics {
    let (columns, unknown) = (&segment.columns, ColumnStatistics::new_unknown());
    let Some(dim) = columns.dim_of(field) else {
        let nulls = segment.attributes[columns.attribute_of(field)].known_nulls();
        return unknown.with_null_count(nulls.map_or(Precision::Absent, Precision::Exact));
    };
    let (profile, data_type, index) = (
        segment.summary.keys[dim].profile,
        columns.data_type(field),
        segment.checked_index(),
    );
    let mut statistics = unknown.with_null_count(Precision::Exact(profile.nulls as usize));
    // DataFusion has rules of its own for floats and dictionaries.
    if !is_float(data_type) && !matches!(data_type, DataType::Dictionary(..)) {
        let ends = index.filter(|_| profile.distinct > 0).and_then(|index| {
            index.values[dim]
                .to_array(&profile.bounds, data_type, false)
                .ok()
        });
        let end = |at| {
            ends.as_ref()
                .and_then(|ends| ScalarValue::try_from_array(ends, at).ok())
                .map_or(Precision::Absent, Precision::Exact)
        };
        statistics = statistics
            .with_min_value(end(0))
            .with_max_value(end(1))
            .with_distinct_count(Precision::Exact(profile.distinct as usize));
    }
    if index.is_some() {
        statistics
    } else {
        statistics.to_inexact()
    }
}

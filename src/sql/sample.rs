//! `TABLESAMPLE`, which DataFusion ignores.

use datafusion::common::{Result, not_impl_err};
use datafusion::sql::sqlparser::ast::{
    Expr, LimitClause, Query, TableAlias, TableFactor, TableSample, TableSampleKind,
    TableSampleQuantity, TableSampleUnit,
};

use super::parse::{derived, reading, select_of};

/// Puts a query that draws the sample in the table's place, under the table's name.
pub fn rewrite(table: &mut TableFactor) -> Result<()> {
    let own_name = match table {
        TableFactor::Table {
            name, args: None, ..
        } => name.0.last().and_then(|part| part.as_ident()).cloned(),
        _ => None,
    };
    let (TableFactor::Table { sample, alias, .. } | TableFactor::Derived { sample, alias, .. }) =
        table
    else {
        return Ok(());
    };
    let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) =
        sample.take()
    else {
        return Ok(());
    };
    let alias = alias.take().or(own_name.map(|name| TableAlias {
        explicit: true,
        name,
        columns: Vec::new(),
        at: None,
    }));
    let subquery = drawn(table.clone(), *sample)?;
    *table = derived(subquery, alias);
    Ok(())
}

fn drawn(table: TableFactor, sample: TableSample) -> Result<Box<Query>> {
    let is_plain = sample.seed.is_none() && sample.bucket.is_none() && sample.offset.is_none();
    // In standard SQL, a method's number is a percentage.
    let implied = sample.name.map(|_| TableSampleUnit::Percent);
    let size = sample.quantity.filter(|_| is_plain);
    match size.and_then(|TableSampleQuantity { value, unit, .. }| Some((value, unit.or(implied)?)))
    {
        Some((percent, TableSampleUnit::Percent)) => {
            let mut query = reading("SELECT * FROM t WHERE random() * 100 < 0", table);
            if let Some(Expr::BinaryOp { right, .. }) = &mut select_of(&mut query).selection {
                **right = percent;
            }
            Ok(query)
        }
        Some((rows, TableSampleUnit::Rows)) => {
            // The draw is a column, as DataFusion cannot sort rows that have none.
            let mut query = reading("SELECT *, random() AS __draw FROM t ORDER BY __draw", table);
            query.limit_clause = Some(LimitClause::LimitOffset {
                limit: Some(rows),
                offset: None,
                limit_by: Vec::new(),
            });
            Ok(reading(
                "SELECT * EXCEPT (__draw) FROM t",
                derived(query, None),
            ))
        }
        None => not_impl_err!(
            "this TABLESAMPLE is not supported. Write TABLESAMPLE (10 PERCENT) or TABLESAMPLE (10 ROWS); \
             for a sample that can be repeated, filter on a hash of a column"
        ),
    }
}

//! Aggregates beyond sums: which run in the operator, and that they give DataFusion's answers.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, Volatility, create_udaf};
use datafusion::prelude::SessionContext;

use crate::support::*;

const PATHS: &str = "FROM t a JOIN t b ON a.dst = b.src";

async fn with_table() -> SessionContext {
    let context = session();
    let sql = "CREATE TABLE t AS SELECT value % 23 src, value * 7 % 19 dst, nullif(value % 11, 0) n FROM range(400)";
    rows(&context, sql).await;
    context
}

#[tokio::test]
async fn each_kind_is_computed_without_listing_the_join() {
    let context = with_table().await;
    for (call, part) in [
        ("round(corr(a.n, b.n) + 0.000031, 4)", "corr("),
        ("round(var_pop(b.n) + 0.000031, 4)", "by table"),
        ("bool_or(b.n > 9)", "max("),
        ("median(b.n)", "weighted_median"),
        ("array_agg(b.n ORDER BY b.n)", "measures=[array_agg"),
        ("bit_xor(b.n + a.n)", "measures=[bit_xor"),
    ] {
        let plan = checked_plan(
            &context,
            "auto",
            &format!("SELECT a.src, {call} {PATHS} GROUP BY 1"),
        )
        .await;
        assert_has(&plan, &["QdagJoinExec", part]);
    }
}

#[tokio::test]
async fn a_group_in_which_an_aggregate_sees_no_value_is_null() {
    let context = with_table().await;
    for call in [
        "bit_xor(b.n) FILTER (WHERE a.src > 11 AND b.n > 0)",
        "bit_xor(CASE WHEN a.src < 20 THEN b.dst END)",
    ] {
        for rest in ["", "ORDER BY 1 DESC LIMIT 22"] {
            let sql = format!("SELECT a.src, {call} {PATHS} GROUP BY 1 {rest}");
            assert_has(
                &checked_plan(&context, "always", &sql).await,
                &["measures=[bit_xor"],
            );
            assert!(
                rows(&context, &sql)
                    .await
                    .iter()
                    .any(|row| row.ends_with("NULL"))
            );
        }
    }
}

#[tokio::test]
async fn a_case_that_is_never_null_can_be_merged_above_the_operator() {
    let context = with_table().await;
    let sql = "SELECT a.src, sum(a.dst), sum(DISTINCT CASE WHEN a.w <> b.w THEN b.w ELSE 1 END) \
               FROM (SELECT *, n * 1e0 w FROM t) a JOIN (SELECT *, n * 1e0 w FROM t) b ON a.dst = b.src GROUP BY 1";
    assert_has(
        &checked_plan(&context, "always", sql).await,
        &["__qdag_part"],
    );
}

#[tokio::test]
async fn distinct_is_left_to_datafusion_where_the_accumulator_does_not_know_it() {
    let context = with_table().await;
    for call in [
        "bit_xor(DISTINCT a.n + b.n)",
        "round(stddev(DISTINCT b.n), 6)",
        "regr_count(DISTINCT b.n, b.dst)",
    ] {
        checked_plan(
            &context,
            "auto",
            &format!("SELECT a.src, {call} {PATHS} GROUP BY 1"),
        )
        .await;
    }
}

#[tokio::test]
async fn a_variance_far_from_zero_keeps_its_digits() {
    let context = with_table().await;
    let variance =
        |shift: &str| format!("SELECT a.src, round(var_pop(b.n + {shift}), 3) {PATHS} GROUP BY 1");
    assert_eq!(
        rows(&context, &variance("1e9")).await,
        rows(&context, &variance("0e0")).await
    );
}

#[tokio::test]
async fn a_list_is_built_only_for_the_groups_that_are_wanted() {
    let context = with_table().await;
    let sql = format!(
        "SELECT a.src, b.dst, string_agg(CAST(b.n AS VARCHAR), ',' ORDER BY b.n) {PATHS}
        GROUP BY 1, 2 ORDER BY count(*) DESC, 1, 2 LIMIT 3"
    );
    assert_has(
        &checked_plan(&context, "auto", &sql).await,
        &["after pruning"],
    );
}

#[derive(Debug, Default)]
struct SumOfSquares(i64);

impl Accumulator for SumOfSquares {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0 += values[0]
            .as_primitive::<Int64Type>()
            .iter()
            .flatten()
            .map(|value| value * value)
            .sum::<i64>();
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0 += states[0]
            .as_primitive::<Int64Type>()
            .iter()
            .flatten()
            .sum::<i64>();
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.0.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.0.into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

#[tokio::test]
async fn the_users_own_aggregate_runs_in_the_operator() {
    let context = with_table().await;
    context.register_udaf(create_udaf(
        "squares",
        vec![DataType::Int64],
        Arc::new(DataType::Int64),
        Volatility::Immutable,
        Arc::new(|_| Ok(Box::new(SumOfSquares::default()))),
        Arc::new(vec![DataType::Int64]),
    ));
    let sql = format!(
        "SELECT a.src, squares(b.n) FILTER (WHERE b.dst > 3) {PATHS} GROUP BY 1 HAVING count(*) > 300"
    );
    assert_has(
        &checked_plan(&context, "auto", &sql).await,
        &["measures=[squares("],
    );
}

#[tokio::test]
async fn grouping_sets_full_joins_and_unnested_columns_are_fused() {
    let context = with_table().await;
    for sql in [
        format!("SELECT a.n, b.n, grouping(a.n), count(*) {PATHS} GROUP BY ROLLUP (a.n, b.n)"),
        "SELECT a.n, count(b.n) FROM t a FULL JOIN t b ON a.dst + 9 = b.src GROUP BY 1".to_owned(),
        format!(
            "SELECT id, count(*) FROM (SELECT unnest([a.src, a.dst, b.dst]) id {PATHS}) GROUP BY 1"
        ),
    ] {
        let plan = checked_plan(&context, "auto", &sql).await;
        assert!(
            plan.contains("COUNT [") && !plan.contains("HashJoinExec"),
            "{plan}"
        );
    }
}

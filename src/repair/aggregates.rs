//! Calls of aggregates that go wrong with groups: `min` and `max` fail at an `ORDER BY`, and `bit_xor` ignores `DISTINCT`.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::bit_and_or_xor::bit_xor_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature,
};

use super::simplify::rewrite_exprs;
use super::{Rewritten, Stock};

fn has_idle_order(call: &AggregateFunction) -> bool {
    !call.params.order_by.is_empty() && call.func.order_sensitivity().is_insensitive()
}

fn is_distinct_xor(call: &AggregateFunction) -> bool {
    call.params.distinct && call.func == bit_xor_udaf()
}

fn is_faulty(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(call) if has_idle_order(call) || is_distinct_xor(call))
}

pub fn guard(plan: LogicalPlan, stock: Stock) -> Rewritten {
    let has_one = |expr: &Expr| expr.exists(|part| Ok(is_faulty(part))).unwrap_or(false);
    if !matches!(&plan, LogicalPlan::Aggregate(aggregate) if aggregate.aggr_expr.iter().any(has_one))
    {
        return stock.rewrite(plan);
    }
    let mended = |part: Expr| match (is_faulty(&part), part) {
        (true, Expr::AggregateFunction(mut call)) => {
            if is_distinct_xor(&call) {
                call.func = Arc::new(AggregateUDF::new_from_impl(GroupByGroup(call.func)));
            }
            call.params.order_by.clear();
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        (_, part) => Ok(Transformed::no(part)),
    };
    rewrite_exprs(plan, &|expr| expr.transform_down(mended))?
        .transform_data(|plan| stock.rewrite(plan))
}

/// A function without its accumulator for many groups at once.
#[derive(Debug, PartialEq, Eq, Hash)]
struct GroupByGroup(Arc<AggregateUDF>);

impl AggregateUDFImpl for GroupByGroup {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(arguments)
    }
}

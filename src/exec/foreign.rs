//! Any aggregate of DataFusion's, or the user's own, on the operator's groups.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortColumn, lexsort_to_indices, prep_null_mask_filter};
use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::{
    AggregateFunctionExpr, LoweredAggregate, LoweredAggregateBuilder,
};
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};

use super::expression::{Arguments, properties_of};
use super::fetch::{Coded, Fetcher};
use super::query::Expression;
use crate::aggregate::{Accumulator, Aggregate, Grouped, Layout, rows_at};
use crate::formula::{Var, VarSet};
use crate::relation::{FRAME_ROWS, gathered};
use crate::runtime::{Context, Halt, Outcome};
use crate::table::Expansion;

struct Call {
    lowered: LoweredAggregate,
    arguments: Arguments,
    vars: Vec<Var>,
    fetcher: Arc<Fetcher>,
    context: Context,
}

struct Foreign(Arc<Call>);

/// `call` reads the variables `vars`.
pub fn compile(
    call: &Expression,
    vars: &[Var],
    fetcher: &Arc<Fetcher>,
    context: &Context,
    task: &TaskContext,
) -> Result<Arc<dyn Aggregate>> {
    let arguments = Arguments::of(call);
    let schema = DFSchema::try_from(Arc::clone(&arguments.schema))?;
    let lowered = LoweredAggregateBuilder::new(
        &call.expr,
        &schema,
        &arguments.schema,
        &properties_of(task),
        &Default::default(),
    )
    .build()?;
    Ok(Arc::new(Foreign(Arc::new(Call {
        lowered,
        arguments,
        vars: vars.to_vec(),
        fetcher: Arc::clone(fetcher),
        context: context.clone(),
    }))))
}

impl Aggregate for Foreign {
    fn reads(&self) -> VarSet {
        VarSet::of(&self.0.vars)
    }

    fn accumulator(&self, _: &Layout) -> Box<dyn Accumulator> {
        Box::new(Adapter {
            call: Arc::clone(&self.0),
            inner: None,
            len: 0,
        })
    }

    fn needs_whole_groups(&self) -> bool {
        !self.0.lowered.order_bys.is_empty()
    }
}

impl Call {
    /// The arrays that the function takes, and the positions of the tuples that pass its FILTER, in its order.
    fn inputs(&self, input: &Grouped) -> Result<(Vec<ArrayRef>, Option<Vec<u32>>)> {
        let LoweredAggregate {
            aggregate,
            filter,
            order_bys,
        } = &self.lowered;
        let coded = Coded::tuples(&self.vars, input.frame.columns(&self.vars), input.frame.len);
        let batch = self.arguments.fetch(&self.fetcher, &coded)?;
        let evaluate = |expr: &Arc<dyn PhysicalExpr>| expr.evaluate(&batch)?.into_array(coded.len);
        let keys = aggregate
            .order_bys()
            .iter()
            .map(|key| Arc::clone(&key.expr));
        let arrays = aggregate
            .expressions()
            .into_iter()
            .chain(keys)
            .map(|expr| evaluate(&expr))
            .collect::<Result<_>>()?;

        let mut positions: Option<Vec<u32>> = None;
        if !order_bys.is_empty() {
            let keys = order_bys
                .iter()
                .map(|key| key.evaluate_to_sort_column(&batch));
            positions = Some(
                lexsort_to_indices(&keys.collect::<Result<Vec<SortColumn>>>()?, None)?
                    .values()
                    .to_vec(),
            );
        }
        if let Some(filter) = filter {
            let truths = arrow::compute::cast(&evaluate(filter)?, &DataType::Boolean)?;
            let truths = truths.as_boolean();
            let truths = if truths.null_count() > 0 {
                prep_null_mask_filter(truths)
            } else {
                truths.clone()
            };
            positions
                .get_or_insert_with(|| (0..coded.len as u32).collect())
                .retain(|&tuple| truths.value(tuple as usize));
        }
        Ok((arrays, positions))
    }
}

struct Adapter {
    call: Arc<Call>,
    /// It is made when it is first needed, and anew once all its groups have left.
    inner: Option<Box<dyn GroupsAccumulator>>,
    len: usize,
}

impl Adapter {
    fn inner(&mut self) -> Result<&mut dyn GroupsAccumulator> {
        Ok(match &mut self.inner {
            Some(inner) => &mut **inner,
            none => &mut **none.insert(accumulator_of(&self.call.lowered.aggregate)?),
        })
    }

    /// There are then `len` groups. Given no filter, an accumulator takes each new one to have a row.
    fn add(&mut self, arrays: &[ArrayRef], groups: &[u32], len: usize) -> Result<()> {
        let known = std::mem::replace(&mut self.len, len);
        let mut has_row = vec![false; len.saturating_sub(known)];
        for new in groups
            .iter()
            .filter_map(|&group| (group as usize).checked_sub(known))
        {
            has_row[new] = true;
        }
        let filter = has_row
            .contains(&false)
            .then(|| BooleanArray::new(BooleanBuffer::new_set(groups.len()), None));
        self.inner()?
            .update_batch(arrays, &widened(groups), filter.as_ref(), len)
    }

    fn add_frame(&mut self, input: &Grouped) -> Result<()> {
        let (arrays, positions) = self.call.inputs(input)?;
        let weights = input
            .weights
            .filter(|_| !self.call.lowered.aggregate.is_distinct());
        if positions.is_none() && weights.is_none() {
            return self.add(&arrays, input.groups, input.len);
        }
        // The function takes no weights, so a tuple is repeated.
        let positions = positions.unwrap_or_else(|| (0..input.frame.len as u32).collect());
        let weight = |at: usize| weights.map_or(1, |weights| weights[positions[at] as usize]);
        let before = self.bytes();
        let mut growth = self.call.context.lease(0)?;
        let mut expansion = Expansion::default();
        loop {
            let mut rows = Vec::new();
            expansion.advance(positions.len(), 2 * FRAME_ROWS, weight, |at, copies| {
                rows.extend(copies.map(|_| positions[at]));
            });
            self.add(
                &rows_at(&arrays, &rows)?,
                &gathered(input.groups, &rows),
                input.len,
            )?;
            if expansion.tuple == positions.len() {
                return Ok(());
            }
            self.call.context.check_cancelled()?;
            growth.resize(self.bytes().saturating_sub(before))?;
        }
    }

    fn emit<T>(
        &mut self,
        groups: usize,
        emit: impl FnOnce(&mut dyn GroupsAccumulator, EmitTo) -> Result<T>,
    ) -> Outcome<T> {
        self.len -= groups;
        let which = if self.len == 0 {
            EmitTo::All
        } else {
            EmitTo::First(groups)
        };
        let emitted = self.inner().and_then(|inner| emit(inner, which));
        self.inner.take_if(|_| self.len == 0);
        emitted.map_err(halt)
    }
}

pub fn accumulator_of(
    aggregate: &Arc<AggregateFunctionExpr>,
) -> Result<Box<dyn GroupsAccumulator>> {
    if aggregate.groups_accumulator_supported() {
        return aggregate.create_groups_accumulator();
    }
    let aggregate = Arc::clone(aggregate);
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || {
        aggregate.create_accumulator()
    })))
}

fn widened(groups: &[u32]) -> Vec<usize> {
    groups.iter().map(|&group| group as usize).collect()
}

pub fn halt(error: DataFusionError) -> Halt {
    match error {
        DataFusionError::ResourcesExhausted(message) => Halt::OutOfMemory(message),
        error => Halt::failed(error),
    }
}

impl Accumulator for Adapter {
    fn update(&mut self, input: &Grouped) -> Outcome<()> {
        self.add_frame(input).map_err(halt)
    }

    fn merge(&mut self, states: &[ArrayRef], groups: &[u32], len: usize) -> Outcome<()> {
        self.len = len;
        self.inner()
            .and_then(|inner| inner.merge_batch(states, &widened(groups), len))
            .map_err(halt)
    }

    fn take_states(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        self.emit(counts.len(), |inner, which| inner.state(which))
    }

    fn finish(&mut self, counts: &[u64]) -> Outcome<Vec<ArrayRef>> {
        self.emit(counts.len(), |inner, which| {
            Ok(vec![inner.evaluate(which)?])
        })
    }

    fn bytes(&self) -> usize {
        self.inner.as_ref().map_or(0, |inner| inner.size())
    }
}

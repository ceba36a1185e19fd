//! Semi-joins on record batches, before they are encoded.
//!
//! A dictionary of text or scattered ids costs ten times a hash join's probe. So where one
//! input is small, as in a pattern with a fixed vertex, the rows that it cannot reach go first.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter, filter_record_batch};
use datafusion::common::{DataFusionError, Result};
use hashbrown::DefaultHashBuilder;

use super::codes::in_parallel;
use super::input::{InputData, key_array};
use super::{InputSpec, Query};
use crate::engine::{Narrowing, Relations, Role, reduce};
use crate::formula::{Atom, Block, Relation, Var, VarSet};
use crate::optimise::{Reach, cost};
use crate::runtime::{Context, Lease};
use crate::table::encoding::{KeyKind, KeyRange, ValueSet, WordFilter, fingerprints};

/// Rows limit the other inputs if the dearest dictionary costs this many times more than theirs would.
const FEW: usize = 4;

/// For each batch of an input, which of its rows are wanted.
type Selection = Vec<BooleanBuffer>;

/// By variable: a filter that the fingerprints of all its values pass, if they are known.
type Live = Vec<Option<Arc<(WordFilter, Lease)>>>;

/// Drops rows that take part in no result.
pub fn sieve(context: &Context, query: &Query, inputs: &mut [InputData]) -> Result<()> {
    let row_costs: Vec<usize> = inputs.iter().zip(&query.inputs).map(row_cost).collect();
    let costs = inputs.iter().zip(&row_costs);
    let dearest = costs
        .map(|(data, cost)| data.rows_in_batches() * cost)
        .max();
    let Some(dearest @ 1..) = dearest else {
        return Ok(());
    };
    let none = |data: &InputData| {
        data.batches()
            .iter()
            .map(|batch| BooleanBuffer::new_unset(batch.num_rows()))
            .collect()
    };
    let wanted = inputs.iter().map(|data| Some(none(data))).collect();
    let mut sieve = Sieve {
        context,
        query,
        inputs,
        row_costs,
        few: dearest / FEW,
        wanted,
        hasher: Default::default(),
    };
    sieve.block(&query.block, vec![None; query.var_count()])?;

    for (wanted, data) in sieve.wanted.into_iter().zip(inputs) {
        let (Some(wanted), rows, InputData::Batches { batches, .. }) =
            (wanted, data.rows_in_batches(), data)
        else {
            continue;
        };
        if count(&wanted) < rows / 2 {
            let parts = batches
                .iter()
                .zip(wanted)
                .filter(|(_, mask)| mask.count_set_bits() > 0);
            let kept = parts
                .map(|(batch, mask)| filter_record_batch(batch, &BooleanArray::new(mask, None)));
            *batches = kept.collect::<Result<_, _>>()?;
        }
    }
    Ok(())
}

/// What the dearest dictionary of an input takes for a row, as so many numbers. Dense keys need none.
fn row_cost((data, spec): (&InputData, &InputSpec)) -> usize {
    let Some(first) = data.batches().first() else {
        return 0;
    };
    let cost = |&key: &usize| {
        let column = first.column(key);
        let is_dense = || {
            key_array(&column.slice(0, column.len().min(256)))
                .is_ok_and(|array| KeyRange::looks_dense(&array, data.rows_in_batches()))
        };
        match KeyKind::of(column.data_type()) {
            Some(KeyKind::Word) => usize::from(!is_dense()),
            _ => (cost::ENCODE_TEXT / cost::ENCODE_NUMBER) as usize,
        }
    };
    spec.keys.iter().flatten().map(cost).max().unwrap_or(0)
}

fn count(selection: &Selection) -> usize {
    selection.iter().map(BooleanBuffer::count_set_bits).sum()
}

struct Sieve<'a> {
    context: &'a Context,
    query: &'a Query,
    inputs: &'a [InputData],
    /// By input: its [`row_cost`].
    row_costs: Vec<usize>,
    /// The most rows of numbers whose values are collected.
    few: usize,
    /// By input: the rows that some atom wants, or `None` for all.
    wanted: Vec<Option<Selection>>,
    hasher: DefaultHashBuilder,
}

impl Sieve<'_> {
    fn block(&mut self, block: &Block<ValueSet>, live: Live) -> Result<()> {
        let atoms = block.all_atoms();
        let (required, selections) = (block.atoms.len(), vec![None; atoms.len()]);
        reduce(
            &mut Atoms {
                sieve: self,
                atoms,
                required,
                selections,
                live,
            },
            Reach::Sweep,
        )
        .map(drop)
    }

    /// The variables of an atom over record batches, each with its column of them.
    fn keys(&self, atom: &Atom<ValueSet>) -> Vec<(Var, usize)> {
        match &atom.relation {
            Relation::Input { index, columns }
                if matches!(self.inputs[*index], InputData::Batches { .. }) =>
            {
                let keys = &self.query.inputs[*index].keys;
                atom.vars
                    .iter()
                    .zip(columns)
                    .filter_map(|(&var, &column)| Some((var, keys[column]?)))
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// Notes the rows that `atom` wants, and returns them unless it wants all.
    fn atom(&mut self, atom: &Atom<ValueSet>, live: &Live) -> Result<Option<Selection>> {
        let Relation::Input { index, .. } = atom.relation else {
            for branch in atom.branches() {
                let mut inner = live.clone();
                atom.vars
                    .iter()
                    .zip(&branch.output)
                    .for_each(|(&outer, &own)| inner[own].clone_from(&live[outer]));
                self.block(branch, inner)?;
            }
            return Ok(None);
        };
        let Some((filter, key)) = self.best_probe(atom, index, live)? else {
            self.wanted[index] = None;
            return Ok(None);
        };
        let data = &self.inputs[index];
        let select = |batch: &RecordBatch| {
            let mut mask = BooleanBufferBuilder::new(batch.num_rows());
            mask.append_n(batch.num_rows(), false);
            for row in filter.passing(&self.fingerprints(batch.column(key))?) {
                mask.set_bit(row as usize, true);
            }
            Ok(mask.finish())
        };
        let batches = data.batches().iter();
        let selection = in_parallel(self.context, data.rows_in_batches(), batches, select)?;
        self.wanted[index]
            .iter_mut()
            .flatten()
            .zip(&selection)
            .for_each(|(all, own)| *all = &*all | own);
        Ok(Some(selection))
    }

    /// The column of `input` that leaves the fewest rows, with its filter, if a sample shows that it halves them.
    /// Probing one column is enough to leave few rows, if any is.
    fn best_probe<'l>(
        &self,
        atom: &Atom<ValueSet>,
        input: usize,
        live: &'l Live,
    ) -> Result<Option<(&'l WordFilter, usize)>> {
        // Dense keys are probed to reach the inputs beyond them, but a recursion encodes them only once.
        if self.row_costs[input] == 0 && self.query.inputs[input].is_steady {
            return Ok(None);
        }
        let (mut best, mut least) = (None, 0.5);
        for (var, key) in self.keys(atom) {
            let Some((filter, _)) = live[var].as_deref() else {
                continue;
            };
            let share = filter.share_of(&self.sample(input, key)?);
            if share < least {
                (best, least) = (Some((filter, key)), share);
            }
        }
        Ok(best)
    }

    /// The fingerprints of a few stretches from all over a column.
    fn sample(&self, input: usize, key: usize) -> Result<Vec<u64>> {
        const STRETCHES: usize = 16;
        const ROWS: usize = 16;
        let data = &self.inputs[input];
        let gap = (data.rows_in_batches() / STRETCHES).max(ROWS);
        let (mut sample, mut row) = (Vec::new(), 0);
        for batch in data.batches() {
            while row < batch.num_rows() {
                let len = ROWS.min(batch.num_rows() - row);
                sample.extend(self.fingerprints(&batch.column(key).slice(row, len))?);
                row += gap;
            }
            row -= batch.num_rows();
        }
        Ok(sample)
    }

    fn values(
        &self,
        input: usize,
        key: usize,
        selection: Option<&Selection>,
    ) -> Result<(WordFilter, Lease)> {
        let data = &self.inputs[input];
        let rows = selection.map_or_else(|| data.rows_in_batches(), count);
        let lease = self.context.lease(WordFilter::bytes_for(rows))?;
        let mut values = WordFilter::for_words(rows);
        for (number, batch) in data.batches().iter().enumerate() {
            self.context.check_cancelled()?;
            let column = batch.column(key);
            let mask = selection.map(|masks| BooleanArray::new(masks[number].clone(), None));
            values.add(&match mask {
                Some(mask) => self.fingerprints(&filter(column, &mask)?)?,
                None => self.fingerprints(column)?,
            });
        }
        Ok((values, lease))
    }

    fn fingerprints(&self, array: &ArrayRef) -> Result<Vec<u64>> {
        fingerprints(&key_array(array)?, |bytes| self.hasher.hash_one(bytes))
    }
}

/// The atoms of one block, as the semi-join reduction sees them.
struct Atoms<'a, 'b> {
    sieve: &'b mut Sieve<'a>,
    atoms: Vec<&'b Atom<ValueSet>>,
    /// How many of them must hold.
    required: usize,
    /// By atom: the rows that it wants, unless it wants all.
    selections: Vec<Option<Selection>>,
    live: Live,
}

impl Relations for Atoms<'_, '_> {
    type Error = DataFusionError;

    fn layout(&self) -> Vec<(VarSet, Role)> {
        let role = |at: usize| {
            if at < self.required {
                Role::Required
            } else {
                Role::Follower
            }
        };
        self.atoms
            .iter()
            .enumerate()
            .map(|(at, atom)| (VarSet::of(&atom.vars), role(at)))
            .collect()
    }

    /// A row of text counts as several, so that even a large table limits it. A relation whose values
    /// cannot be collected here counts as huge.
    fn tuples(&self, relation: usize) -> usize {
        let Sieve {
            inputs, row_costs, ..
        } = &*self.sieve;
        match self.atoms[relation].relation {
            Relation::Input { index, .. } if matches!(inputs[index], InputData::Batches { .. }) => {
                let selection = self.selections[relation].as_ref();
                selection.map_or_else(|| inputs[index].rows_in_batches(), count)
                    * row_costs[index].max(1)
            }
            _ => u32::MAX as usize,
        }
    }

    fn narrow(&mut self, relation: usize) -> Result<Narrowing> {
        self.selections[relation] = self.sieve.atom(self.atoms[relation], &self.live)?;
        Ok(Narrowing::Shrunk)
    }

    fn publish(&mut self, relation: usize, var: Var) -> Result<bool> {
        let atom = self.atoms[relation];
        let key = self
            .sieve
            .keys(atom)
            .into_iter()
            .find(|(own, _)| *own == var);
        let is_wanted = self.live[var].is_none() && self.tuples(relation) <= self.sieve.few;
        let (Relation::Input { index, .. }, Some((_, key)), true) =
            (&atom.relation, key, is_wanted)
        else {
            return Ok(false);
        };
        self.live[var] = Some(Arc::new(self.sieve.values(
            *index,
            key,
            self.selections[relation].as_ref(),
        )?));
        Ok(true)
    }
}

//! Semi-joins on record batches, before they are encoded.
//!
//! A dictionary of text or scattered ids costs ten times a hash join's probe. So where one
//! input is small, as in a pattern with a fixed vertex, the rows that it cannot reach go first.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter, filter_record_batch};
use datafusion::common::{DataFusionError, Result};
use hashbrown::{DefaultHashBuilder, HashSet};

use super::codes::in_parallel;
use super::input::{InputData, key_array};
use super::{InputSpec, Query};
use crate::engine::{Narrowing, Relations, Role, reduce};
use crate::formula::{Atom, Block, Relation, Var, VarSet};
use crate::optimise::Reach;
use crate::runtime::{Context, Lease};
use crate::table::encoding::{KeyRange, ValueSet, fingerprints};

/// Rows limit the other inputs if the largest costly one has this many times more.
const FEW: usize = 8;

/// For each batch of an input, which of its rows are wanted.
type Selection = Vec<BooleanBuffer>;

/// By variable: the fingerprints of all values that it can take, if they are known.
type Live = Vec<Option<Arc<(HashSet<u64>, Lease)>>>;

/// Drops rows that take part in no result.
pub fn sieve(context: &Context, query: &Query, inputs: &mut [InputData]) -> Result<()> {
    let is_costly = |(data, spec): (&InputData, &InputSpec)| {
        let (batches, rows) = (data.batches(), data.rows_in_batches());
        let mut keys = batches
            .first()
            .into_iter()
            .flat_map(|batch| spec.keys.iter().flatten().map(|&key| batch.column(key)));
        keys.any(|array| {
            !key_array(&array.slice(0, array.len().min(256)))
                .is_ok_and(|array| KeyRange::looks_dense(&array, rows))
        })
    };
    let costly: Vec<bool> = inputs.iter().zip(&query.inputs).map(is_costly).collect();
    let largest = inputs
        .iter()
        .zip(&costly)
        .filter(|(_, costly)| **costly)
        .map(|(data, _)| data.rows_in_batches())
        .max();
    let Some(largest) = largest else {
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
        costly,
        few: largest / FEW,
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

fn count(selection: &Selection) -> usize {
    selection.iter().map(BooleanBuffer::count_set_bits).sum()
}

struct Sieve<'a> {
    context: &'a Context,
    query: &'a Query,
    inputs: &'a [InputData],
    /// By input: whether encoding it takes a dictionary.
    costly: Vec<bool>,
    /// The most rows whose values are collected.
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
        // Probing one column is enough to leave few rows, if any is.
        let probes = self
            .keys(atom)
            .into_iter()
            .filter_map(|(var, key)| Some((&live[var].as_ref()?.0, key)));
        let Some((values, key)) = probes
            .min_by_key(|(values, _)| values.len())
            .filter(|_| self.costly[index])
        else {
            self.wanted[index] = None;
            return Ok(None);
        };
        let data = &self.inputs[index];
        let selection = in_parallel(
            self.context,
            data.rows_in_batches(),
            data.batches().iter(),
            |batch| {
                let prints = self.fingerprints(batch.column(key))?;
                Ok(BooleanBuffer::collect_bool(prints.len(), |row| {
                    values.contains(&prints[row])
                }))
            },
        )?;
        self.wanted[index]
            .iter_mut()
            .flatten()
            .zip(&selection)
            .for_each(|(all, own)| *all = &*all | own);
        Ok(Some(selection))
    }

    fn values(
        &self,
        input: usize,
        key: usize,
        selection: Option<&Selection>,
    ) -> Result<(HashSet<u64>, Lease)> {
        let (mut values, mut lease) = (HashSet::new(), self.context.lease(0)?);
        for (number, batch) in self.inputs[input].batches().iter().enumerate() {
            self.context.check_cancelled()?;
            values.extend(
                match selection.map(|selection| BooleanArray::new(selection[number].clone(), None))
                {
                    Some(mask) => self.fingerprints(&filter(batch.column(key), &mask)?)?,
                    None => self.fingerprints(batch.column(key))?,
                },
            );
            lease.resize(values.allocation_size())?;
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

    /// One whose values cannot be collected here counts as huge.
    fn tuples(&self, relation: usize) -> usize {
        match (&self.selections[relation], &self.atoms[relation].relation) {
            (Some(selection), _) => count(selection),
            (_, Relation::Input { index, .. })
                if matches!(self.sieve.inputs[*index], InputData::Batches { .. }) =>
            {
                self.sieve.inputs[*index].rows_in_batches()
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

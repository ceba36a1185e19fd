//! Merging the parts of groups that several threads or cells have found.

use arrow::array::ArrayRef;

use super::aggregator::{Aggregator, GroupSpec, Stage};
use super::groups::Groups;
use crate::relation::{FRAME_ROWS, Rows};
use crate::runtime::{Context, Outcome};

/// A lone part is passed on as it is.
pub struct Merger<'a> {
    context: &'a Context,
    parts: Parts,
}

enum Parts {
    None,
    Tuples(Rows),
    Groups(Aggregator),
    Merged(Aggregator),
}

impl<'a> Merger<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self {
            context,
            parts: Parts::None,
        }
    }

    /// Adds the groups of an aggregator without a lead.
    pub fn add_groups(&mut self, spec: &GroupSpec, mut part: Aggregator) -> Outcome<()> {
        if let Parts::None = self.parts {
            self.parts = Parts::Groups(part);
            return Ok(());
        }
        part.complete_all();
        let groups = part.take(Stage::Partial)?;
        drop(part);
        let _lease = self.context.lease(groups.bytes())?;
        let context = self.context;
        let merged = self.merged(spec)?;
        for start in (0..groups.len()).step_by(FRAME_ROWS) {
            context.check_cancelled()?;
            let span = start..groups.len().min(start + FRAME_ROWS);
            let keys: Vec<&[u32]> = groups.keys.iter().map(|keys| &keys[span.clone()]).collect();
            let sliced = |columns: &Vec<ArrayRef>| {
                columns
                    .iter()
                    .map(|column| column.slice(start, span.len()))
                    .collect()
            };
            let states: Vec<_> = groups.measures.iter().map(sliced).collect();
            merged.merge(
                &keys,
                Some(&groups.counts[span.clone()]),
                &states,
                span.len(),
            )?;
        }
        Ok(())
    }

    /// Adds tuples of which no two are equal.
    pub fn add_distinct(&mut self, spec: &GroupSpec, rows: Rows) -> Outcome<()> {
        match self.parts {
            _ if rows.is_empty() => {}
            Parts::None => self.parts = Parts::Tuples(rows),
            _ => self.add_tuples(spec, &rows)?,
        }
        Ok(())
    }

    pub fn add_tuples(&mut self, spec: &GroupSpec, rows: &Rows) -> Outcome<()> {
        let context = self.context;
        let merged = self.merged(spec)?;
        for chunk in &rows.chunks {
            context.check_cancelled()?;
            let keys: Vec<&[u32]> = (0..rows.arity).map(|column| chunk.column(column)).collect();
            merged.merge(&keys, chunk.weights(), &[], chunk.len)?;
        }
        Ok(())
    }

    /// An aggregator that has all parts so far.
    fn merged(&mut self, spec: &GroupSpec) -> Outcome<&mut Aggregator> {
        if !matches!(self.parts, Parts::Merged(_)) {
            let fresh = Parts::Merged(Aggregator::new(self.context, spec)?);
            match std::mem::replace(&mut self.parts, fresh) {
                Parts::Tuples(rows) => self.add_tuples(spec, &rows)?,
                Parts::Groups(part) => self.add_groups(spec, part)?,
                Parts::None | Parts::Merged(_) => {}
            }
        }
        let Parts::Merged(merged) = &mut self.parts else {
            unreachable!("it was made above")
        };
        Ok(merged)
    }

    pub fn into_groups(self, stage: Stage) -> Outcome<Groups> {
        let (Parts::Groups(mut all) | Parts::Merged(mut all)) = self.parts else {
            return Ok(Groups::default());
        };
        all.complete_all();
        all.take(stage)
    }

    /// Each tuple once, with its weight.
    pub fn into_rows(self, arity: usize) -> Outcome<Rows> {
        let context = self.context;
        match self.parts {
            Parts::None => Ok(Rows::empty(arity)),
            Parts::Tuples(rows) => Ok(rows),
            _ => self.into_groups(Stage::Final)?.to_rows(context),
        }
    }
}

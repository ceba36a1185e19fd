//! Random tables, and random formulas over them.

use fastrand::Rng;

use super::model::Table;
use crate::formula::{Atom, Block, Clause, Relation, Semantics, Sign, Var};
use crate::quadtree::{Comparison, RangeSet};

pub struct Generator<'a> {
    pub rng: &'a mut Rng,
    pub tables: &'a [(usize, Table)],
    pub size: u32,
    pub next_var: Var,
}

impl Generator<'_> {
    fn pick(&mut self, vars: &[Var], count: usize) -> Vec<Var> {
        let mut shuffled = vars.to_vec();
        self.rng.shuffle(&mut shuffled);
        let repeats = self.rng.u8(..10) == 0;
        (0..count)
            .map(|at| shuffled[if repeats { 0 } else { at % vars.len() }])
            .collect()
    }

    pub fn atom(&mut self, pool: &[Var], depth: usize, arity: Option<usize>) -> Atom<RangeSet> {
        if depth > 0 && self.next_var < 40 && self.rng.u8(..6) == 0 {
            let arity = arity.unwrap_or(self.rng.usize(..3));
            let branches = (0..self.rng.usize(1..3))
                .map(|_| self.block(depth - 1, Some(arity)))
                .collect();
            return Atom {
                relation: Relation::Union(branches),
                vars: self.pick(pool, arity),
            };
        }
        let index = self.rng.usize(..self.tables.len());
        let all: Vec<usize> = (0..self.tables[index].0).collect();
        let arity = arity.unwrap_or(if self.rng.u8(..8) == 0 {
            self.rng.usize(..=all.len())
        } else {
            all.len()
        });
        let skip = self.rng.usize(..=all.len() - arity);
        Atom {
            relation: Relation::Input {
                index,
                columns: all[skip..skip + arity].to_vec(),
            },
            vars: self.pick(pool, arity),
        }
    }

    pub fn clause(&mut self, vars: &[Var], depth: usize) -> Clause<RangeSet> {
        use Comparison::*;
        let pair = self.pick(vars, 2);
        match self.rng.u8(..8) {
            0..=2 if pair[0] != pair[1] => Clause::Compare(
                pair[0],
                self.rng
                    .choice([
                        Less,
                        LessOrEqual,
                        Equal,
                        NotEqual,
                        NotEqual,
                        GreaterOrEqual,
                        Greater,
                    ])
                    .unwrap(),
                pair[1],
            ),
            0..=3 => Clause::In(
                pair[0],
                [
                    0..self.rng.u32(..self.size),
                    self.rng.u32(..self.size)..self.size,
                ]
                .into_iter()
                .collect(),
            ),
            4..=6 => Clause::membership(
                self.atom(vars, depth, None),
                Sign::for_truth(self.rng.u8(..3) == 0),
            ),
            _ => Clause::Any(vec![
                self.clause(vars, depth),
                Clause::All(vec![self.clause(vars, 0), self.clause(vars, 0)]),
            ]),
        }
    }

    pub fn block(&mut self, depth: usize, arity: Option<usize>) -> Block<RangeSet> {
        let widest = if arity.is_some() { 3 } else { 8 };
        let pool: Vec<Var> = (self.next_var..self.next_var + self.rng.usize(1..=widest)).collect();
        self.next_var += pool.len();
        let mut block = Block {
            atoms: vec![self.atom(&pool, depth, Some(1))],
            semantics: if self.rng.u8(..5) == 0 {
                Semantics::Set
            } else {
                Semantics::Bag
            },
            ..Block::default()
        };
        block
            .atoms
            .extend((0..self.rng.usize(..=pool.len() + 1)).map(|_| self.atom(&pool, depth, None)));
        if block.atoms.len() > 1 && !block.atoms[1].vars.is_empty() && self.rng.bool() {
            block.atoms.remove(0);
        }
        let vars: Vec<Var> = block.vars().iter().collect();
        block.conditions = (0..self.rng.usize(..3))
            .map(|_| self.clause(&vars, depth))
            .collect();
        if self.rng.u8(..8) == 0 {
            block.optional.push(self.atom(&vars, depth, Some(1)));
        }
        let arity = arity.unwrap_or(self.rng.choice([0, 0, 1, 2, 3, vars.len()]).unwrap());
        block.output = self.pick(&vars, arity);
        block
    }
}

/// Tables that are sparse, dense or skewed, with and without duplicates.
pub fn random_tables(rng: &mut Rng) -> (Vec<(usize, Table)>, u32) {
    let (values, spread) = (
        rng.choice([3, 8, 20, 150]).unwrap(),
        rng.choice([1, 1, 1, 5, 3000]).unwrap(),
    );
    let table = |_| {
        let (arity, skewed) = (rng.choice([1, 2, 2, 2, 2, 2, 3]).unwrap(), rng.u8(..3) == 0);
        let len = rng.choice([0, 3, 20, 60, 60, 150, 150, 400]).unwrap();
        let mut value = || if skewed && rng.u8(..3) == 0 { 1 } else { rng.u32(..values) } * spread;
        let mut table: Table = (0..len)
            .map(|_| (0..arity).map(|_| value()).collect())
            .collect();
        if rng.u8(..4) > 0 {
            table.sort();
            table.dedup();
        }
        (arity, table)
    };
    ((0..3).map(table).collect(), values * spread)
}

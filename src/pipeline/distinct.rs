//! `count(DISTINCT x)`: a set inside a count.

use super::accumulator::{Accumulator, Grouped};
use super::numbering::Numbering;
use crate::formula::Var;
use crate::relation::Numbers;
use crate::runtime::Outcome;

pub struct DistinctCount {
    /// The group variables other than the lead, and then the one that is counted.
    pub vars: Vec<Var>,
    pub null: Option<u32>,
    pub seen: Numbering,
}

impl Accumulator for DistinctCount {
    fn add(&mut self, input: &Grouped, totals: &mut Numbers) -> Outcome<()> {
        let Numbers::Int(totals) = totals else {
            unreachable!("a count is an integer")
        };
        let (columns, mut numbers) = (
            input.frame.columns(&self.vars),
            Vec::with_capacity(input.frame.len),
        );
        for (span, is_new) in input.rounds {
            if *is_new {
                self.seen.next_round();
            }
            let before = self.seen.len();
            self.seen.number(&columns, span.clone(), &mut numbers);
            let values = &columns[columns.len() - 1][span.clone()];
            if columns.len() == 1 {
                let news = &self.seen.keys[0][before..];
                totals[input.groups[span.start] as usize] += (news.len()
                    - usize::from(self.null.is_some_and(|null| news.contains(&null))))
                    as i64;
                continue;
            }
            let mut next = before as u32;
            for ((&number, &group), &value) in numbers[span.clone()]
                .iter()
                .zip(&input.groups[span.clone()])
                .zip(values)
            {
                totals[group as usize] += i64::from((number == next) & (Some(value) != self.null));
                next += u32::from(number == next);
            }
        }
        if self.seen.settled() > self.seen.len() / 2 {
            self.seen.take_settled();
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.seen.bytes()
    }
}

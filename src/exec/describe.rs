//! A query in words, for EXPLAIN.

use itertools::Itertools;

use super::query::{Best, Expression, Output, Query};
use crate::formula::{AggregateKind, Clause, Combine, Measure, Ranking, TermFactor, Var, var_list};
use crate::table::encoding::ValueSet;

impl Query {
    /// The formula, with the variables that may not be NULL in one list at its end.
    pub fn describe(&self) -> String {
        let names: Vec<String> = self.inputs.iter().map(|input| input.name.clone()).collect();
        let mut block = self.block.clone();
        let not_null = |condition: &mut Clause<ValueSet>| {
            matches!(condition, Clause::In(_, ValueSet::NotNull))
        };
        let vars = block
            .conditions
            .extract_if(.., not_null)
            .flat_map(|condition| condition.vars(|atom| &atom.vars).iter());
        let mut vars: Vec<Var> = vars.collect();
        vars.sort_unstable();
        let title = if self.outputs.contains(&Output::Count) {
            "COUNT "
        } else {
            ""
        };
        let parts = [("not_null", vec![var_list(&vars)])]
            .into_iter()
            .chain(self.describe_question());
        let parts = parts
            .filter(|(_, items)| !items.concat().is_empty())
            .map(|(name, items)| format!(", {name}=[{}]", items.join(", ")));
        format!(
            "{title}{}{}",
            block.describe(&names),
            parts.collect::<String>()
        )
    }

    fn describe_question(&self) -> Vec<(&'static str, Vec<String>)> {
        let Some(question) = &self.question else {
            return Vec::new();
        };
        let text = |expr: usize| self.expressions[expr].describe(&question.reads[expr]);
        let measure = |measure: &Measure| {
            let keys = measure.keys.iter().map(|var| format!("DISTINCT v{var}"));
            let arguments: Vec<String> = keys
                .chain(measure.arguments.iter().map(|&expr| text(expr)))
                .collect();
            let way = if measure.split.is_some() {
                " by table"
            } else {
                ""
            };
            let when = if measure.is_deferred {
                " after pruning"
            } else {
                ""
            };
            match measure.kind {
                AggregateKind::Foreign => format!("{}{when}", arguments[0]),
                kind => format!("{}({}){way}{when}", kind.name(), arguments.join(", ")),
            }
        };
        let checks = question
            .checks
            .iter()
            .chain(question.lookup_checks.iter().flatten());
        let (bands, others): (Vec<_>, Vec<_>) = checks.partition(|check| !check.bands.is_empty());
        let best = |best: &Best| {
            let partition: Vec<Var> = best
                .partition
                .iter()
                .map(|&position| self.block.output[position])
                .collect();
            format!(
                "first {}{}{}",
                best.count,
                if partition.is_empty() {
                    ""
                } else {
                    " for each "
                },
                var_list(&partition)
            )
        };
        let ranking = |ranking: &Ranking| {
            let factor = |own: &TermFactor| {
                format!(
                    "{}{}",
                    if own.is_negated { "-" } else { "" },
                    text(own.expr)
                )
            };
            let key =
                ranking
                    .factors
                    .iter()
                    .map(factor)
                    .join(if ranking.combine == Combine::Times {
                        " * "
                    } else {
                        " + "
                    });
            let each = if ranking.partition.is_empty() {
                ""
            } else {
                " for each "
            };
            let partition = ranking.partition.iter().map(|&expr| text(expr)).join(", ");
            format!("first {} by {key}{each}{partition}", ranking.count)
        };
        let having = self
            .pruning
            .having
            .iter()
            .map(|having| having.describe(&self.block.output));
        vec![
            ("attributes", vec![var_list(&question.attributes)]),
            (
                "bands",
                bands.iter().map(|check| text(check.predicate)).collect(),
            ),
            (
                "checks",
                others.iter().map(|check| text(check.predicate)).collect(),
            ),
            (
                "measures",
                self.grouping()
                    .iter()
                    .flat_map(|grouping| &grouping.measures)
                    .map(measure)
                    .collect(),
            ),
            (
                "keeps",
                having
                    .chain(self.pruning.best.iter().map(best))
                    .chain(question.ranking.iter().map(ranking))
                    .collect(),
            ),
        ]
    }
}

impl Expression {
    /// Its text, given the variable at each position.
    fn describe(&self, vars: &[Var]) -> String {
        use datafusion::common::tree_node::{Transformed, TreeNode};
        let name = |output: &Output| match *output {
            Output::Key(position) => format!("v{}", vars[position]),
            Output::Payload {
                position, column, ..
            } => format!("v{}.{column}", vars[position]),
            Output::Count => "count".to_owned(),
            Output::Measure { measure, column: 0 } => format!("measure{measure}"),
            Output::Measure { measure, column } => format!("measure{measure}.{column}"),
        };
        let renamed = self.expr.clone().transform_up(|expr| {
            let position = expr
                .try_as_col()
                .and_then(|column| column.name[1..].parse::<usize>().ok());
            Ok(position.map_or(Transformed::no(expr), |position| {
                Transformed::yes(datafusion::prelude::ident(name(&self.columns[position])))
            }))
        });
        renamed.map_or_else(
            |_| self.expr.to_string(),
            |renamed| renamed.data.to_string(),
        )
    }
}

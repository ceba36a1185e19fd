//! The variables that stand for the groups of an aggregate.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

use super::draft::{Abilities, Home, Origin, TermId, term_expr, term_of};
use super::float_bits::{bits_of, float_of};
use super::leaves::unique_column;
use super::recognise::Recogniser;
use crate::table::encoding::is_exact_key;

pub struct GroupKeys {
    pub groups: Vec<Expr>,
    /// The key of each, if each has one.
    pub keys: Option<Vec<TermId>>,
    /// The groups that are fetched by the key of another, each with that key.
    pub dependents: Vec<(TermId, TermId)>,
}

impl Recogniser<'_> {
    pub fn group_keys(&mut self, groups: Vec<Expr>) -> GroupKeys {
        // By the rows that they come from, floats of several tables would make a group of each tuple.
        let whole = groups.iter().cloned().reduce(Expr::eq);
        let encodes_floats = whole.is_some_and(|whole| self.terms.home_of(&whole) == Home::Several);
        let groups: Vec<Expr> = groups
            .into_iter()
            .map(|group| self.with_computed_keys(group, encodes_floats))
            .collect();
        let mut keys: Option<Vec<TermId>> =
            groups.iter().map(|group| self.exact_key(group)).collect();
        let mut dependents = Vec::new();
        for (key, group) in keys.iter_mut().flatten().zip(&groups) {
            if let Some((term, unique)) = self.dependent(group, &groups) {
                *key = unique;
                dependents.push((term, unique));
            }
        }
        GroupKeys {
            groups,
            keys,
            dependents,
        }
    }

    /// The term of `group` and the unique column of its input, if that is among the `groups` too.
    fn dependent(&self, group: &Expr, groups: &[Expr]) -> Option<(TermId, TermId)> {
        let term =
            term_of(group.try_as_col()?).filter(|_| self.abilities == Abilities::Questions)?;
        let Origin::Leaf { leaf, .. } = self.terms.terms[term].origin else {
            return None;
        };
        let leaf = &self.terms.leaves[leaf];
        let key = leaf.terms[unique_column(leaf.plan)?];
        let class = |term: TermId| self.terms.classes.find(term);
        let is_grouped = groups
            .iter()
            .filter_map(|group| self.exact_key(group))
            .any(|own| class(own) == class(key));
        (is_grouped && term != key && is_exact_key(self.terms.data_type(key)))
            .then_some((term, key))
    }

    /// `expr`, with its largest parts that read one table computed by that table's input.
    pub fn with_computed_keys(&mut self, expr: Expr, encodes_floats: bool) -> Expr {
        let compute = |part: Expr| {
            let computed = match self.terms.type_of(&part) {
                _ if self.abilities != Abilities::Questions => None,
                Some(DataType::Float64) if encodes_floats && !self.terms.may_fail(&part) => self
                    .terms
                    .column_for(&bits_of(part.clone()))
                    .map(term_expr)
                    .map(float_of),
                Some(own) if is_exact_key(&own) && self.terms.key_term(&part).is_none() => {
                    self.terms.computed_column(&part).map(term_expr)
                }
                _ => None,
            };
            Ok(computed.map_or(Transformed::no(part), |own| {
                Transformed::new(own, true, TreeNodeRecursion::Jump)
            }))
        };
        expr.clone()
            .transform_down(compute)
            .map_or(expr, |computed| computed.data)
    }
}

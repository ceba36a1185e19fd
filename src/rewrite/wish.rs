//! Which of a plan's rows the nodes above it keep: by HAVING, `ORDER BY ... LIMIT` or `row_number() <= k`.

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::functions_window::rank::rank_udwf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, Operator, SortExpr, Window, WindowFunctionDefinition,
};

use super::bands::is_number_like;
use super::draft::{Home, Terms, substitute};
use super::properties::is_built_in;
use crate::formula::{Combine, Polynomial, Ranking, Repr};

/// The rows of a plan that are wanted, in expressions over its columns.
#[derive(Clone, Default)]
pub struct Wish {
    pub conjuncts: Vec<Expr>,
    /// Of those that pass, the first `count` of each partition.
    pub count: Option<usize>,
    pub partition: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// Whether rows that tie in the order may be wanted all the same.
    pub keeps_ties: bool,
}

impl Wish {
    /// What a sort with a limit, or a filter of a ranking, wants of the rows under it; and their plan.
    pub fn of(plan: &LogicalPlan) -> Option<(Self, &LogicalPlan)> {
        match plan {
            LogicalPlan::Sort(sort) if sort.fetch.is_some() => {
                let wish = Self {
                    count: sort.fetch,
                    order: sort.expr.clone(),
                    ..Self::default()
                };
                Some((wish, &sort.input))
            }
            LogicalPlan::Filter(filter) => {
                let conjuncts = split_conjunction_owned(filter.predicate.clone());
                let (mut wish, mut plan) = (
                    Self {
                        conjuncts,
                        ..Self::default()
                    },
                    &*filter.input,
                );
                loop {
                    match plan {
                        LogicalPlan::Window(window) => {
                            return Some((first_of_each(window, &wish.conjuncts)?, &window.input));
                        }
                        _ => (wish, plan) = (wish.under(plan)?, plan.inputs()[0]),
                    }
                }
            }
            _ => None,
        }
    }

    /// The same wish of the input of a projection or an alias.
    pub fn under(self, plan: &LogicalPlan) -> Option<Self> {
        match plan {
            LogicalPlan::Projection(projection) => self.over(&projection.schema, &projection.expr),
            LogicalPlan::SubqueryAlias(alias) => {
                let columns = alias.input.schema().columns().into_iter();
                self.over(
                    &alias.schema,
                    &columns.map(Expr::Column).collect::<Vec<_>>(),
                )
            }
            _ => None,
        }
    }

    /// Its count, if that is small enough to gain from.
    pub fn small_count(&self) -> Option<usize> {
        /// Beyond this, a heap costs more than it saves.
        const MOST: usize = 1 << 16;
        self.count.filter(|count| (1..=MOST).contains(count))
    }

    /// The same wish, where `columns` are the meanings of those of `schema`.
    pub fn over(self, schema: &DFSchema, columns: &[Expr]) -> Option<Self> {
        let meaning = |column: &Column| {
            substitute(&columns[schema.maybe_index_of_column(column)?], |own| {
                Some(Expr::Column(own.clone()))
            })
        };
        let each = |exprs: &[Expr]| {
            exprs
                .iter()
                .map(|expr| substitute(expr, meaning))
                .collect::<Option<Vec<_>>>()
        };
        let order = self
            .order
            .iter()
            .map(|key| Some(key.with_expr(substitute(&key.expr, meaning)?)));
        Some(Self {
            conjuncts: each(&self.conjuncts)?,
            partition: each(&self.partition)?,
            order: order.collect::<Option<_>>()?,
            count: self.count,
            keeps_ties: self.keeps_ties,
        })
    }
}

/// The wish of `row_number() OVER (...) <= k`, if that is all that the window computes.
pub fn first_of_each(window: &Window, conjuncts: &[Expr]) -> Option<Wish> {
    let [only] = &window.window_expr[..] else {
        return None;
    };
    let Expr::WindowFunction(call) = only.clone().unalias() else {
        return None;
    };
    let WindowFunctionDefinition::WindowUDF(function) = &call.fun else {
        return None;
    };
    [row_number_udwf(), rank_udwf()]
        .contains(function)
        .then_some(())?;
    let place = window.schema.columns().pop()?;
    let last_place = |conjunct: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = conjunct else {
            return None;
        };
        let (op, constant) = if left.try_as_col() == Some(&place) {
            (*op, right)
        } else {
            (
                op.swap().filter(|_| right.try_as_col() == Some(&place))?,
                left,
            )
        };
        let ScalarValue::UInt64(Some(limit)) = constant.as_literal()? else {
            return None;
        };
        matches!(op, Operator::Lt | Operator::LtEq | Operator::Eq).then_some(*limit as usize)
    };
    let count = conjuncts.iter().filter_map(last_place).min()?;
    Some(Wish {
        conjuncts: Vec::new(),
        count: Some(count),
        partition: call.params.partition_by,
        order: call.params.order_by,
        keeps_ties: true,
    })
}

impl Terms<'_> {
    /// A wish for the tuples of a join, if its first key is a sum or a product of what single tables have.
    pub fn ranking(&mut self, wish: Wish) -> Option<Ranking> {
        let (count, key) = (wish.small_count()?, wish.order.first()?);
        let is_evaluable = wish
            .partition
            .iter()
            .chain([&key.expr])
            .all(|expr| self.is_evaluable(expr));
        (is_evaluable && is_number_like(&self.type_of(&key.expr)?)).then_some(())?;
        let mut form = Polynomial::empty();
        let keeps_ties = wish.keeps_ties || wish.order.len() > 1;
        let mut score = &key.expr;
        // Rounding makes new ties.
        while let Some(inner) = self.rises_with(score).filter(|_| !keeps_ties) {
            score = inner;
        }
        let terms = self.sum_of_products(score, Repr::Wide, &mut form)?;
        let combine = match &terms[..] {
            _ if !form.is_strict => return None,
            terms if terms.iter().all(|term| term.len() == 1) => Combine::Plus,
            [_] => Combine::Times,
            _ => return None,
        };
        Some(Ranking {
            count,
            partition: wish
                .partition
                .iter()
                .map(|expr| self.intern(expr.clone()))
                .collect(),
            factors: terms.concat(),
            combine,
            bits: form.bits,
            is_descending: !key.asc,
            nulls_first: key.nulls_first,
            keeps_ties,
        })
    }

    /// A number of several tables that `expr` only scales or rounds, as a float.
    fn rises_with<'e>(&self, expr: &'e Expr) -> Option<&'e Expr> {
        (self.home_of(expr) == Home::Several && self.type_of(expr)? == DataType::Float64)
            .then_some(())?;
        let is_positive = |factor: &Expr| {
            matches!(
                factor.as_literal(),
                Some(ScalarValue::Float64(Some(1e-100..1e100)))
            )
        };
        match expr {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Multiply | Operator::Divide,
                right,
            }) if is_positive(right) => Some(left),
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Multiply,
                right,
            }) if is_positive(left) => Some(right),
            Expr::Cast(cast) if self.type_of(&cast.expr)?.is_integer() => Some(&cast.expr),
            Expr::ScalarFunction(call)
                if call.args.len() == 1
                    && ["floor", "ceil", "round"]
                        .iter()
                        .any(|name| is_built_in(&call.func, name)) =>
            {
                call.args.first()
            }
            _ => None,
        }
    }
}

//! Chains of AND and OR.
//!
//! The parser makes a chain as deep as it is long, and DataFusion then takes minutes for 10,000 terms.
//! It also reads `a IS DISTINCT FROM b OR c` as `a IS DISTINCT FROM (b OR c)`.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

/// A longer chain is cut in halves.
const LONGEST_CHAIN: usize = 64;

/// The optimizer strings the terms under AND together again, and takes time in their square.
const MOST_CONJUNCTS: usize = 1 << 13;
const MOST_ALTERNATIVES: usize = 1 << 15;

/// Gives a chain its right grouping, and a depth in the logarithm of its length.
pub fn regroup(expr: &mut Expr) -> Result<()> {
    if !is_long(expr) && !is_misread(expr) {
        return Ok(());
    }
    let mut chain = Chain {
        alternatives: vec![Vec::new()],
    };
    chain.read(std::mem::replace(expr, Expr::value(Value::Null)));
    let alternatives = &chain.alternatives;
    if alternatives.len() > MOST_ALTERNATIVES
        || alternatives
            .iter()
            .any(|terms| terms.len() > MOST_CONJUNCTS)
    {
        return plan_err!(
            "a condition is over the limit of {MOST_CONJUNCTS} terms under AND or {MOST_ALTERNATIVES} \
             under OR. Write IN or NOT IN, or put the values in a table"
        );
    }
    let conjunction = |terms| joined(terms, &BinaryOperator::And);
    *expr = joined(
        chain.alternatives.into_iter().map(conjunction).collect(),
        &BinaryOperator::Or,
    );
    Ok(())
}

/// The operands of an AND or an OR.
fn operands(expr: &Expr) -> Option<[&Expr; 2]> {
    match expr {
        Expr::BinaryOp {
            left,
            op: BinaryOperator::And | BinaryOperator::Or,
            right,
        } => Some([left, right]),
        _ => None,
    }
}

fn is_long(expr: &Expr) -> bool {
    let op = |expr: &Expr| {
        matches!(
            expr,
            Expr::BinaryOp {
                op: BinaryOperator::And,
                ..
            }
        )
    };
    let link = |own: &&Expr| operands(own).is_some() && op(own) == op(expr);
    let links = std::iter::successors(Some(expr), |own| Some(operands(own)?[0]));
    links.take_while(link).nth(LONGEST_CHAIN).is_some()
}

/// Whether the last term has swallowed the rest of the chain.
fn is_misread(mut expr: &Expr) -> bool {
    let mut is_operand = false;
    loop {
        expr = match (expr, operands(expr)) {
            (_, Some(_)) if is_operand => return true,
            (_, Some([_, right])) => right,
            (
                Expr::UnaryOp {
                    op: UnaryOperator::Not,
                    expr,
                },
                _,
            ) => expr,
            (Expr::IsDistinctFrom(_, right) | Expr::IsNotDistinctFrom(_, right), _) => {
                is_operand = true;
                right
            }
            _ => return false,
        };
    }
}

/// An OR of ANDs, as it is written.
struct Chain {
    alternatives: Vec<Vec<Expr>>,
}

impl Chain {
    #[recursive::recursive]
    fn read(&mut self, expr: Expr) {
        match expr {
            Expr::BinaryOp {
                left,
                op: op @ (BinaryOperator::And | BinaryOperator::Or),
                right,
            } => {
                self.read(*left);
                self.alternatives
                    .extend((op == BinaryOperator::Or).then(Vec::new));
                self.read(*right);
            }
            Expr::UnaryOp {
                op: op @ UnaryOperator::Not,
                expr,
            } => self.read_operand(*expr, |expr| Expr::UnaryOp { op, expr }),
            Expr::IsDistinctFrom(left, right) => {
                self.read_operand(*right, |right| Expr::IsDistinctFrom(left, right))
            }
            Expr::IsNotDistinctFrom(left, right) => {
                self.read_operand(*right, |right| Expr::IsNotDistinctFrom(left, right))
            }
            term => self
                .alternatives
                .last_mut()
                .into_iter()
                .zip([term])
                .for_each(|(terms, term)| terms.push(term)),
        }
    }

    /// Reads what an operator was given, of which only the first term is its own.
    fn read_operand(&mut self, given: Expr, operator: impl FnOnce(Box<Expr>) -> Expr) {
        let alternative = self.alternatives.len() - 1;
        let position = self.alternatives[alternative].len();
        self.read(given);
        let first = &mut self.alternatives[alternative][position];
        *first = operator(Box::new(std::mem::replace(first, Expr::value(Value::Null))));
    }
}

fn joined(mut terms: Vec<Expr>, op: &BinaryOperator) -> Expr {
    if terms.len() > LONGEST_CHAIN {
        let later = terms.split_off(terms.len() / 2);
        terms = [terms, later]
            .map(|half| Expr::Nested(Box::new(joined(half, op))))
            .into();
    }
    let link = |left, right| Expr::BinaryOp {
        left: Box::new(left),
        op: op.clone(),
        right: Box::new(right),
    };
    terms
        .into_iter()
        .reduce(link)
        .expect("an operator has operands")
}

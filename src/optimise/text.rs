//! Plans in words, for EXPLAIN.

use std::fmt::{self, Display, Formatter};

use super::difference::Difference;
use super::forecast::{Forecast, Method};
use super::plan::{Action, Plan, PlanStep, Reach};
use crate::formula::{VarSet, var_list};
use crate::search::Outline;

fn names(vars: VarSet) -> String {
    var_list(&vars.iter().collect::<Vec<_>>())
}

/// A number to two digits, as `3.4k`.
pub fn roughly(number: f64) -> String {
    let (unit, suffix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(unit, _)| number >= *unit)
        .unwrap_or((1.0, ""));
    match number / unit {
        scaled if scaled >= 1000.0 => format!("{number:.0e}"),
        scaled if scaled < 10.0 && unit > 1.0 => format!("{scaled:.1}{suffix}"),
        // An empty sum is a negative zero.
        scaled => format!("{:.0}{suffix}", scaled.ceil().abs()),
    }
}

fn search_text(outline: &Outline) -> String {
    let order: Vec<String> = outline.order.iter().map(|var| format!("v{var}")).collect();
    let nested = outline.nested.iter().map(|nest| {
        format!(
            ", summing out {} for each v{} ({})",
            names(nest.part),
            outline.order[0],
            search_text(&nest.outline)
        )
    });
    format!(
        "bind {}{}",
        order.join(" then "),
        nested.collect::<String>()
    )
}

impl Display for PlanStep {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match &self.action {
            Action::Reduce(Reach::FixedPoint) => {
                return f.write_str("narrow the candidates until nothing changes");
            }
            Action::Reduce(_) => return f.write_str("drop rows that cannot match"),
            Action::Eliminate(part, plan) if part.separator.is_empty() => {
                return write!(f, "count {} apart ({plan})", names(part.vars));
            }
            Action::Eliminate(part, plan) => {
                return write!(
                    f,
                    "sum out {} onto {} ({plan})",
                    names(part.vars),
                    names(part.separator)
                );
            }
            Action::Restrict(part, plan) if part.separator.is_empty() => {
                return write!(f, "check that {} can match ({plan})", names(part.vars));
            }
            Action::Restrict(part, plan) => {
                return write!(
                    f,
                    "keep the {} that reach {} ({plan})",
                    names(part.separator),
                    names(part.vars)
                );
            }
            Action::Subtract(difference, plans) => {
                let surplus: Vec<String> = plans[1..].iter().map(Plan::to_string).collect();
                let surplus = surplus.join(" | ");
                return match difference {
                    Difference::Present(_) => {
                        write!(
                            f,
                            "count without a NOT ({}), less the rows that break it ({surplus})",
                            plans[0]
                        )
                    }
                    Difference::Equal(var, others) => {
                        write!(
                            f,
                            "count with v{var} free ({}), less the rows where it equals {} ({surplus})",
                            plans[0],
                            var_list(others)
                        )
                    }
                };
            }
            Action::Propagate => {
                return f.write_str(
                    "bind the variable with the fewest candidates, and count apart what that frees",
                );
            }
            Action::Source { plan, .. } => return plan.fmt(f),
            Action::Scan { table, .. } => write!(f, "the rows of ({})", var_list(&table.vars))?,
            Action::Visit { table, has_band } => {
                let band = if *has_band { " within a band" } else { "" };
                write!(f, "then the rows of ({}){band}", var_list(&table.vars))?;
            }
            Action::Probe(vars) => write!(f, "look up ({})", names(*vars))?,
            Action::Group { lead: None } => f.write_str("group")?,
            Action::Group { lead: Some(lead) } => write!(f, "group one v{lead} at a time")?,
            Action::Pass => f.write_str("one pass")?,
            Action::Search { outline, .. } => f.write_str(&search_text(outline))?,
        }
        write!(
            f,
            ": ~{} rows, cost {}",
            roughly(self.rows),
            roughly(self.cost)
        )
    }
}

impl Display for Plan {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(
            &self
                .steps
                .iter()
                .map(PlanStep::to_string)
                .collect::<Vec<_>>()
                .join("; "),
        )
    }
}

impl Display for Method {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Walk => f.write_str("walk the trees together"),
            Self::Steps(plan) => plan.fmt(f),
        }
    }
}

impl Display for Forecast {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.inner
            .iter()
            .try_for_each(|inner| write!(f, "solve a subquery ({inner}); "))?;
        self.method.fmt(f)
    }
}

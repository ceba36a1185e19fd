//! Names, and errors that point at their place in the statement.

use std::fmt::Display;

use datafusion::common::utils::datafusion_strsim::levenshtein;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::Location;
use itertools::Itertools;

/// A name as the session compares it, and where it was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct Name {
    pub text: String,
    pub place: Location,
}

impl Name {
    pub fn of(ident: &Ident, folds_case: bool) -> Self {
        let is_folded = folds_case && ident.quote_style.is_none();
        Self {
            text: if is_folded {
                ident.value.to_ascii_lowercase()
            } else {
                ident.value.clone()
            },
            place: ident.span.start,
        }
    }

    /// Its position among the `known` names of a `kind`. Case matters only where it tells two of them apart.
    pub fn among<'k>(
        &self,
        kind: &str,
        known: impl Iterator<Item = &'k str> + Clone,
    ) -> Result<usize> {
        let alike = known
            .clone()
            .enumerate()
            .filter(|(_, own)| own.eq_ignore_ascii_case(&self.text))
            .unique_by(|(_, own)| *own);
        let found = known
            .clone()
            .position(|own| own == self.text)
            .or_else(|| Some(alike.exactly_one().ok()?.0));
        found.ok_or_else(|| self.unknown(kind, known))
    }

    pub fn unknown<'k>(&self, kind: &str, known: impl Iterator<Item = &'k str>) -> DataFusionError {
        let distance = |own: &&str| {
            levenshtein(
                &own.to_lowercase(),
                &self
                    .text
                    .to_lowercase()
                    .chars()
                    .take(100)
                    .collect::<String>(),
            )
        };
        let near = known
            .unique()
            .sorted_by_cached_key(distance)
            .take(3)
            .map(|own| format!("'{own}'"))
            .join(", ");
        let hint = if near.is_empty() {
            String::new()
        } else {
            format!(" (the nearest: {near})")
        };
        error_at(
            self.place,
            format_args!("there is no {kind} '{}'{hint}", self.text),
        )
    }
}

pub fn error_at(place: Location, message: impl Display) -> DataFusionError {
    plan_datafusion_err!("{message}{place}")
}

//! Errors as sentences, without Rust's structures and without secrets.

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

use crate::import::shown;

/// What to write for a function of DuckDB's that DataFusion lacks.
const FUNCTIONS: &[(&[&str], &str)] = &[
    (
        &["arg_max", "argmax", "max_by"],
        "first_value(x ORDER BY y DESC NULLS LAST)",
    ),
    (
        &["arg_min", "argmin", "min_by"],
        "first_value(x ORDER BY y)",
    ),
    (&["list"], "array_agg(x)"),
    (
        &["count_if", "countif"],
        "count(*) FILTER (WHERE condition)",
    ),
    (&["any_value", "first"], "first_value(x) IGNORE NULLS"),
    (
        &["date_diff", "datediff"],
        "later - earlier, or to_unixtime(later) - to_unixtime(earlier) for seconds",
    ),
    (&["strftime"], "to_char(t, format)"),
    (&["strptime"], "to_timestamp(text, format)"),
    (
        &[
            "read_csv",
            "read_csv_auto",
            "read_parquet",
            "read_json",
            "read_json_auto",
            "read_ndjson",
        ],
        "FROM 'path', or CREATE EXTERNAL TABLE for options",
    ),
];

/// What a node of the syntax tree or of a plan is called in SQL.
const FORMS: &[(&str, &str)] = &[
    (
        "Exists",
        "EXISTS at this place; write a scalar subquery with count(*)",
    ),
    (
        "InSubquery",
        "IN (subquery) at this place; write a scalar subquery with count(*)",
    ),
    ("ScalarSubquery", "a subquery at this place; write a join"),
    (
        "OuterReferenceColumn",
        "a column of the outer query at this place; write a join",
    ),
    ("Pivot", "PIVOT; write aggregates with FILTER"),
    ("Unpivot", "UNPIVOT; write unnest([a, b]) or UNION ALL"),
];

/// What to write for a form of DuckDB's, by a part of the message that it gets.
const SPELLINGS: &[(&str, &str)] = &[
    (
        "Operator DIV ",
        "write /, which leaves no fraction of integers",
    ),
    (
        "Expected: (, found: USING",
        "for USING KEY, write a plain recursion, and read it by min or max with GROUP BY",
    ),
    (
        "Expected: MATCH_CONDITION",
        "write ASOF JOIN b MATCH_CONDITION (a.t >= b.t) ON a.k = b.k",
    ),
];

pub fn describe(error: &DataFusionError) -> String {
    let text = error.strip_backtrace();
    let text = match error.find_root() {
        DataFusionError::SQL(cause, _) => {
            let plain = match &**cause {
                ParserError::TokenizerError(text) | ParserError::ParserError(text) => text,
                ParserError::RecursionLimitExceeded => {
                    "the statement is nested too deeply; raise datafusion.sql_parser.recursion_limit"
                }
            };
            text.replace(&format!("{cause:?}"), plain)
        }
        DataFusionError::NotImplemented(cause)
        | DataFusionError::Plan(cause)
        | DataFusionError::Internal(cause) => with_advice(cause)
            .or_else(|| without_structure(cause))
            .map_or_else(|| text.clone(), |plain| text.replace(cause, &plain)),
        _ => text,
    };
    match SPELLINGS.iter().find(|(part, _)| text.contains(part)) {
        Some((_, advice)) => shown(&format!("{text}; {advice}")),
        None => shown(&text),
    }
}

fn with_advice(cause: &str) -> Option<String> {
    let rest = cause
        .strip_prefix("Invalid function '")
        .or(cause.strip_prefix("table function '"))?;
    let name = rest.split('\'').next()?;
    let (_, advice) = FUNCTIONS.iter().find(|(names, _)| names.contains(&name))?;
    Some(format!(
        "{}; write {advice}",
        cause.lines().next()?.trim_end_matches('.')
    ))
}

/// Names the form whose tree DataFusion has printed.
fn without_structure(cause: &str) -> Option<String> {
    let has_fields = |(at, _): &(usize, &str)| {
        cause[at + 3..]
            .split_once(": ")
            .is_some_and(|(name, _)| is_word(name))
    };
    let is_refusal = [
        "upported",
        "does not support",
        "not implemented",
        "only supports",
        "Expected",
        "Invalid",
    ]
    .iter()
    .any(|words| cause.contains(words));
    let fields = cause
        .match_indices(" { ")
        .find(has_fields)
        .map(|(at, _)| at);
    let end = fields
        .or(cause
            .contains("Unsupported")
            .then_some(cause.trim_end_matches(')').len()))
        .filter(|_| is_refusal)?;
    let start = cause[..end].rfind(' ').map_or(0, |blank| blank + 1);
    let node = cause[start..end]
        .split('(')
        .find(|name| !matches!(*name, "Some" | "Value"))?
        .trim_start_matches('[');
    match FORMS.iter().find(|(name, _)| *name == node) {
        Some((_, form)) => Some(format!("DataFusion does not support {form}")),
        None => fields.map(|_| {
            let lead = cause[..start].trim_end_matches([' ', ':']);
            match lead.contains("ast node") || lead.contains("logical expression") {
                true => format!(
                    "DataFusion does not support this form here: {}",
                    words_of(node)
                ),
                false => format!("{lead}: {}", words_of(node)),
            }
        }),
    }
}

fn is_word(text: &str) -> bool {
    text.chars()
        .all(|own| own.is_ascii_alphanumeric() || own == '_')
}

/// `AtTimeZone` as `at time zone`.
fn words_of(name: &str) -> String {
    let spaced = name.chars().flat_map(|own| {
        own.is_uppercase()
            .then_some(' ')
            .into_iter()
            .chain(own.to_lowercase())
    });
    spaced.collect::<String>().trim().to_owned()
}

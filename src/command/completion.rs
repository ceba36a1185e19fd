//! What Tab completes in the shell.

use std::collections::BTreeSet;

use datafusion::prelude::SessionContext;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

/// The parser knows a thousand, of which most do nothing here.
const KEYWORDS: &str = "ALL ANALYZE AND ANY AS ASC ASOF BETWEEN BIGINT BOOLEAN BY CASE CAST COLUMNS COPY CREATE CROSS \
    CUBE DATE DECIMAL DELETE DESC DESCRIBE DESTINATION DISTINCT DOUBLE DROP EDGE ELSE END EXCEPT EXECUTE EXISTS EXPLAIN \
    EXTERNAL FALSE FILTER FROM FULL GRAPH GRAPH_TABLE GROUP HAVING ILIKE IN INNER INSERT INTEGER INTERSECT INTERVAL INTO \
    IS JOIN KEY LEFT LIKE LIMIT LOCATION MATCH MATCH_CONDITION NOT NULL NULLS OFFSET ON OPTIONS OR ORDER OVER PARQUET \
    PARTITION PREPARE PROPERTY QUADTREE QUALIFY RECURSIVE REFERENCES REPLACE RIGHT ROLLUP SELECT SET SHORTEST SHOW SOURCE \
    STORED TABLE TABLES THEN TIMESTAMP TO TRUE UNION UPDATE USING VALUES VARCHAR VERTEX VIEW WHEN WHERE WITH";

/// The tables of a session, each with its columns, as they are written in SQL.
#[derive(Default)]
pub struct Completion(Vec<(String, Vec<String>)>);

impl Completion {
    pub async fn of(context: &SessionContext) -> Self {
        let written = |name: &str| datafusion::common::utils::quote_identifier(name).into_owned();
        let names = context.copied_config().options().catalog.clone();
        let mut tables = Vec::new();
        if let Some(schema) = context
            .catalog(&names.default_catalog)
            .and_then(|catalog| catalog.schema(&names.default_schema))
        {
            for name in schema.table_names() {
                if let Ok(Some(table)) = schema.table(&name).await {
                    tables.push((
                        written(&name),
                        table
                            .schema()
                            .fields()
                            .iter()
                            .map(|field| written(field.name()))
                            .collect(),
                    ));
                }
            }
        }
        Self(tables)
    }

    /// Where the last word of `before` starts, and what it may become.
    fn candidates(&self, before: &str) -> (usize, Vec<String>) {
        let is_of_word = |own: char| own.is_alphanumeric() || own == '_' || own == '"';
        let lead = before.trim_end_matches(is_of_word);
        let word = &before[lead.len()..];
        let previous = lead
            .trim_end_matches([' ', '.'])
            .rsplit(|own| !is_of_word(own))
            .next()
            .unwrap_or_default();
        let is_named = |table: &&(String, Vec<String>)| table.0.eq_ignore_ascii_case(previous);
        let tables = self.0.iter().map(|(name, _)| name.clone());
        let columns = self.0.iter().flat_map(|(_, columns)| columns.clone());
        let in_like_case = |keyword: &str| {
            if word.contains(char::is_lowercase) {
                keyword.to_lowercase()
            } else {
                keyword.to_owned()
            }
        };
        let all: BTreeSet<String> = match self.0.iter().find(is_named) {
            _ if before.matches('\'').count() % 2 == 1 => BTreeSet::new(),
            Some((_, columns)) if lead.ends_with('.') => columns.iter().cloned().collect(),
            _ if lead.ends_with('.') => columns.collect(),
            _ if lead.trim() == "\\d"
                || ["from", "join", "into", "update", "describe"]
                    .contains(&previous.to_lowercase().as_str()) =>
            {
                tables.chain([in_like_case("GRAPH_TABLE")]).collect()
            }
            _ => KEYWORDS
                .split(' ')
                .map(in_like_case)
                .chain(tables)
                .chain(columns)
                .collect(),
        };
        let plain = |text: &str| text.trim_start_matches('"').to_lowercase();
        (
            lead.len(),
            all.into_iter()
                .filter(|own| plain(own).starts_with(&plain(word)))
                .collect(),
        )
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let (start, mut candidates) = self.candidates(&line[..position]);
        // A name may come from a file.
        candidates.retain(|own| !own.contains(char::is_control));
        Ok((start, candidates))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}
impl Validator for Completion {}
impl Helper for Completion {}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn keywords_tables_and_columns_are_completed_where_they_fit() {
        let context = SessionContext::new();
        for table in [
            r#"payments (payer INT, "Paid at" INT)"#,
            "people (person INT)",
        ] {
            context.sql(&format!("CREATE TABLE {table}")).await.unwrap();
        }
        let completion = Completion::of(&context).await;
        for (before, start, expected) in [
            ("SEL", 0, &["SELECT"][..]),
            ("select 1 wher", 9, &["where"]),
            ("SELECT pay", 7, &["payer", "payments"]),
            ("SELECT * FROM pa", 14, &["payments"]),
            ("SELECT é, people.", 18, &["person"]),
            ("SELECT a.pai", 9, &[r#""Paid at""#]),
            ("SELECT 'pay", 8, &[]),
        ] {
            let (found_start, found) = completion.candidates(before);
            assert!(
                found_start == start && found == expected,
                "{before}: {found_start} {found:?}"
            );
        }
    }
}

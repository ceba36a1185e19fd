//! The OPTIONS clause of a table or a COPY.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, plan_err};

use super::columns::Columns;

/// The OPTIONS clause, without the prefix that DataFusion adds to each name.
#[derive(Clone, Debug, Default)]
pub struct Options(HashMap<String, String>);

impl Options {
    pub fn parse(given: &HashMap<String, String>, known: &[&str]) -> Result<Self> {
        let option = |(name, value): (&String, &String)| match name
            .strip_prefix("format.")
            .unwrap_or(name)
        {
            name if known.contains(&name) => Ok((name.to_owned(), value.clone())),
            name => plan_err!(
                "the option '{name}' does not apply here; those that do: {}",
                known.join(", ")
            ),
        };
        given.iter().map(option).collect::<Result<_>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The columns of a table of `schema`, with the keys that are asked for.
    pub fn columns(&self, schema: SchemaRef) -> Result<Arc<Columns>> {
        let names: Option<Vec<&str>> = self
            .get("keys")
            .map(|keys| keys.split(',').map(str::trim).collect());
        Columns::new(schema, names.as_deref()).map(Arc::new)
    }
}

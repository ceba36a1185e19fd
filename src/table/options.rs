//! The OPTIONS clause of a table or a COPY.

use std::collections::HashMap;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, plan_err};

use super::builder::{Builder, choose_keys};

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

    pub fn builder(&self, schema: SchemaRef) -> Result<Builder> {
        self.key_fields(&schema)
            .map(|key_fields| Builder::new(schema, key_fields))
    }

    pub fn key_fields(&self, schema: &Schema) -> Result<Vec<usize>> {
        let names: Option<Vec<&str>> = self
            .get("keys")
            .map(|keys| keys.split(',').map(str::trim).collect());
        choose_keys(schema, names.as_deref())
    }
}

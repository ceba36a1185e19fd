//! A table's columns, and which of them are keys.

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{Result, plan_datafusion_err, plan_err};

use super::encoding::{KeyKind, is_exact_key, is_text, value_type};
use crate::quadtree::Corrupt;

/// The most key columns of a table.
pub const MAX_KEYS: usize = 32;

/// *Keys* are the dimensions of the tree. The other columns are *attributes*.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    pub schema: SchemaRef,
    /// By dimension: its position in the schema.
    pub keys: Vec<usize>,
}

impl Columns {
    /// With the keys that are named, or else with a default.
    pub fn new(schema: SchemaRef, keys: Option<&[&str]>) -> Result<Self> {
        let keys = keys.map_or_else(
            || Ok(default_keys(&schema)),
            |names| named_keys(&schema, names),
        )?;
        Ok(Self { schema, keys })
    }

    /// As a file gives them.
    pub fn stored(schema: SchemaRef, keys: Vec<usize>) -> Result<Self, Corrupt> {
        let is_key = |at: usize| {
            !keys[..at].contains(&keys[at])
                && schema
                    .fields()
                    .get(keys[at])
                    .is_some_and(|field| KeyKind::of(field.data_type()).is_some())
        };
        Corrupt::unless(
            (0..keys.len()).all(is_key),
            "a key column does not match its values",
        )?;
        Ok(Self { schema, keys })
    }

    pub fn len(&self) -> usize {
        self.schema.fields().len()
    }

    pub fn data_type(&self, field: usize) -> &DataType {
        self.schema.field(field).data_type()
    }

    /// The type of a column's arrays while it is built and stored: keys need no Arrow dictionary.
    pub fn stored_type(&self, field: usize) -> &DataType {
        let own = self.data_type(field);
        if KeyKind::of(own).is_some() {
            value_type(own)
        } else {
            own
        }
    }

    /// The dimension of a key.
    pub fn dim_of(&self, field: usize) -> Option<usize> {
        self.keys.iter().position(|&key| key == field)
    }

    /// The positions of the attributes.
    pub fn attributes(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.len()).filter(|field| !self.keys.contains(field))
    }

    /// The number of an attribute among the attributes.
    pub fn attribute_of(&self, field: usize) -> usize {
        field - self.keys.iter().filter(|&&key| key < field).count()
    }
}

/// A narrow table is taken to be a relation among its columns. A wide one is taken to be two ids
/// with attributes: each further dimension would slow every scan. Floats are measurements in either.
fn default_keys(schema: &Schema) -> Vec<usize> {
    const NARROW: usize = 4;
    const IDS_OF_A_WIDE_TABLE: usize = 2;
    let of_type = |field: &usize| value_type(schema.field(*field).data_type());
    let exact =
        (0..schema.fields().len()).filter(|&field| is_exact_key(schema.field(field).data_type()));
    if schema.fields().len() <= NARROW {
        return exact.collect();
    }
    exact
        .filter(|field| of_type(field).is_integer() || is_text(of_type(field)))
        .take(IDS_OF_A_WIDE_TABLE)
        .collect()
}

fn named_keys(schema: &Schema, names: &[&str]) -> Result<Vec<usize>> {
    let fields = schema.fields();
    if names.len() > MAX_KEYS {
        return plan_err!(
            "a quadtree table has at most {MAX_KEYS} key columns, not {}",
            names.len()
        );
    }
    let mut keys = Vec::new();
    for name in names {
        let found = fields
            .find(name)
            .or_else(|| fields.find(&name.to_lowercase()));
        let (position, field) = found.ok_or_else(|| {
            let known: Vec<&str> = fields.iter().map(|field| field.name().as_str()).collect();
            plan_datafusion_err!(
                "the key column '{name}' is not among the table's columns: {}",
                known.join(", ")
            )
        })?;
        if KeyKind::of(field.data_type()).is_none() {
            return plan_err!(
                "the column '{name}' cannot be a key, because its type is {}",
                field.data_type()
            );
        }
        if keys.contains(&position) {
            return plan_err!("the key column '{name}' is named twice");
        }
        keys.push(position);
    }
    Ok(keys)
}

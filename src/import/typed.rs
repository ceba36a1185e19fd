//! The names and types of a table that has been read, and its rows in those types.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::chunks::Text;
use super::conversion::Conversion;
use super::declared;
use super::fault::{BadValue, Fault, Place};
use super::header::{endpoints, match_names};
use super::infer::{Inferred, Role, infer};
use super::reading::Style;
use super::table::Table;

pub struct Typed<'a> {
    pub table: Table,
    style: Style<'a>,
    pub schema: SchemaRef,
    /// By column of the schema: that of the table, and how it is converted.
    sources: Vec<(usize, Conversion)>,
}

/// The columns of a table that are kept, with the names that the file gives them.
struct Named {
    columns: Vec<usize>,
    names: Vec<String>,
    /// The two that are the ends of an edge.
    ends: Option<[usize; 2]>,
    has_header: bool,
}

impl Named {
    fn of(table: &Table) -> Self {
        let (mut width, mut names) = (table.width(), table.names.clone().unwrap_or_default());
        // A delimiter at the end of every line leaves a column with no name and no value.
        while width > 1
            && names
                .get(width - 1)
                .map_or(table.rows > 0, String::is_empty)
            && !table.columns[width - 1].has_values
        {
            width -= 1;
        }
        names.resize(width, String::new());
        names.extend_from_slice(&table.partitions);
        Self {
            columns: (0..width)
                .chain(table.width()..table.columns.len())
                .collect(),
            names,
            ends: endpoints(table.names.as_deref(), width),
            has_header: table.names.is_some(),
        }
    }

    fn name(&self, index: usize, data_type: &DataType) -> String {
        match (index, self.has_header) {
            _ if !self.names[index].is_empty() => self.names[index].clone(),
            (0, false) if self.ends.is_some() => "src".to_owned(),
            (1, false) => "dst".to_owned(),
            (2, false) if data_type.is_numeric() => "weight".to_owned(),
            _ => format!("column{}", index + 1),
        }
    }

    fn schema(&self, types: impl Iterator<Item = DataType>) -> SchemaRef {
        let mut names = self.names.clone();
        let field = |(index, data_type): (usize, DataType)| {
            let mut name = self.name(index, &data_type);
            let rivals = if std::mem::take(&mut names[index]).is_empty() {
                names.len()
            } else {
                index
            };
            while names[..rivals].contains(&name) {
                name.push('_');
            }
            names[index].clone_from(&name);
            Field::new(name, data_type, true)
        };
        Arc::new(Schema::new(
            types.enumerate().map(field).collect::<Vec<_>>(),
        ))
    }
}

impl<'a> Typed<'a> {
    pub fn new(
        mut table: Table,
        declared: Option<SchemaRef>,
        style: Style<'a>,
    ) -> Result<Self, Fault> {
        table.end_chunk()?;
        let named = Named::of(&table);
        let (schema, sources) = match declared {
            Some(schema) => (
                Arc::clone(&schema),
                as_declared(&table, &named, &schema, style)?,
            ),
            None => {
                let conversions = inferred(&mut table, &named, style)?;
                (
                    named.schema(conversions.iter().map(Conversion::data_type)),
                    named.columns.into_iter().zip(conversions).collect(),
                )
            }
        };
        Ok(Self {
            table,
            style,
            schema,
            sources,
        })
    }

    /// The rows of a chunk, which can be asked for once.
    pub fn take(&mut self, chunk: usize) -> Result<RecordBatch, Fault> {
        let chunks = &self.table.chunks;
        let convert = |((column, conversion), field): (&(usize, Conversion), &Arc<Field>)| {
            let first = Place {
                column: *column,
                row: chunks.rows_of(chunk).start,
            };
            let array = conversion
                .apply(chunks.read(chunk, *column)?, first, self.style)
                .and_then(|array| declared::check_nulls(array, field, first));
            array.map_err(|bad| fault_in(&self.table, field.name(), bad))
        };
        let arrays = self
            .sources
            .iter()
            .zip(self.schema.fields())
            .map(convert)
            .collect::<Result<_, Fault>>()?;
        self.table.chunks.forget(chunk);
        RecordBatch::try_new(Arc::clone(&self.schema), arrays).map_err(Fault::of_file)
    }
}

fn fault_in(table: &Table, name: &str, BadValue { place, cause }: BadValue) -> Fault {
    let (file, line) = place
        .and_then(|place| table.chunks.locate(place.row))
        .unzip();
    Fault {
        file,
        line,
        cause: format!("in the column '{name}', {cause}"),
    }
}

fn as_declared(
    table: &Table,
    named: &Named,
    schema: &Schema,
    style: Style,
) -> Result<Vec<(usize, Conversion)>, Fault> {
    let names: Vec<&str> = named
        .names
        .iter()
        .map(|name| if name.is_empty() { "(unnamed)" } else { name })
        .collect();
    let sources = match_names(&names, table.partitions.len(), schema).map_err(|cause| Fault {
        line: table.chunks.locate(0).map(|(_, line)| line),
        ..Fault::of_file(cause)
    })?;
    let survey = |(source, field): (usize, &Arc<Field>)| {
        let column = named.columns[source];
        declared::survey(table, column, field.data_type(), style)
            .map(|conversion| (column, conversion))
            .map_err(|bad| fault_in(table, field.name(), bad))
    };
    sources
        .into_iter()
        .zip(schema.fields())
        .map(survey)
        .collect()
}

fn inferred(table: &mut Table, named: &Named, style: Style) -> Result<Vec<Conversion>, Fault> {
    let count = named.columns.len();
    if !style.settings.infers_types {
        return Ok(vec![Conversion::Text { has_escapes: false }; count]);
    } else if table.rows == 0 {
        table.warnings.push(Fault::of_file("there are no rows, so each column is taken for BIGINT; for other types, declare the columns"));
    }
    let mut conversions = vec![Conversion::Integers; count];
    let is_text = |index: &usize| table.columns[named.columns[*index]].is_text();
    // Both ends get one type, or a join of them would cast `007` to 7.
    let together = named
        .ends
        .filter(|ends| ends.iter().any(is_text))
        .map(Vec::from);
    let others = (0..count).filter(|index| !named.ends.is_some_and(|ends| ends.contains(index)));
    for group in together.into_iter().chain(others.map(|index| vec![index])) {
        let (name, columns): (_, Vec<usize>) = (
            &named.names[group[0]],
            group.iter().map(|&index| named.columns[index]).collect(),
        );
        let builders = || columns.iter().map(|&column| &table.columns[column]);
        let role = match group[..] {
            _ if builders().any(|own| own.has_strings) => Role::Strings,
            _ if style.is_json => Role::Value,
            [index] if index >= 2 && !name.ends_with("id") => Role::Value,
            [_] => Role::MayBeId,
            _ => Role::Ends,
        };
        let locate = |bad: BadValue| {
            let is_blamed = |index: &&usize| {
                bad.place
                    .is_some_and(|place| place.column == named.columns[**index])
            };
            let index = *group.iter().find(is_blamed).unwrap_or(&group[0]);
            fault_in(table, &named.name(index, &DataType::Float64), bad)
        };
        let text = Text {
            chunks: &table.chunks,
            columns: &columns,
            has_escapes: role != Role::Strings,
        };
        let Inferred {
            conversion,
            warning,
        } = infer(text, builders().any(|own| own.is_text()), name, role, style).map_err(locate)?;
        let warning = warning.map(locate);
        table.warnings.extend(warning);
        group
            .iter()
            .for_each(|&index| conversions[index] = conversion.clone());
    }
    Ok(conversions)
}

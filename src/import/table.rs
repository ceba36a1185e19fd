//! The rows that have been read from text, and how they become typed columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::column::{ColumnBuilder, as_text, without_escaped_nulls};
use super::declared::convert;
use super::fault::{BadValue, Fault};
use super::header::{endpoints, match_names};
use super::infer::{Inferred, Role, infer};
use super::reading::Style;

pub struct Table {
    /// The header's, if there is one.
    pub names: Option<Vec<String>>,
    /// Those of the fields, and then those of the folders that the files are in.
    pub columns: Vec<ColumnBuilder>,
    pub partitions: Vec<String>,
    pub rows: usize,
    /// Each row whose line does not follow that of the row before, with its file and line.
    jumps: Vec<(usize, usize, u64)>,
    pub warnings: Vec<Fault>,
}

impl Table {
    pub fn new(width: usize, names: Option<Vec<String>>, partitions: Vec<String>) -> Self {
        let columns = (0..width + partitions.len())
            .map(|_| ColumnBuilder::new())
            .collect();
        Self {
            names,
            columns,
            partitions,
            rows: 0,
            jumps: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The number of fields of a row.
    pub fn width(&self) -> usize {
        self.columns.len() - self.partitions.len()
    }

    /// An empty value is NULL.
    #[inline]
    pub fn push<'a>(&mut self, file: usize, line: u64, value: impl Fn(usize) -> &'a [u8]) {
        self.begin_row(file, line);
        self.columns
            .iter_mut()
            .enumerate()
            .for_each(|(index, column)| column.push(value(index)));
    }

    #[inline]
    pub fn push_integers(&mut self, file: usize, line: u64, values: &[i64]) {
        self.begin_row(file, line);
        for (column, &value) in self.columns.iter_mut().zip(values) {
            column.push_integer(value);
        }
    }

    #[inline]
    fn begin_row(&mut self, file: usize, line: u64) {
        if self.jumps.last().is_none_or(|&(row, own, start)| {
            own != file || start + (self.rows - row) as u64 != line
        }) {
            self.jumps.push((self.rows, file, line));
        }
        self.rows += 1;
    }

    /// The rows, and the warnings about them.
    pub fn finish(
        mut self,
        declared: Option<SchemaRef>,
        style: Style,
    ) -> Result<(RecordBatch, Vec<Fault>), Fault> {
        let width = self.width();
        let mut arrays: Vec<ArrayRef> = self.columns.drain(..).map(ColumnBuilder::finish).collect();
        let (partitions, mut names) = (
            arrays.split_off(width),
            self.names.clone().unwrap_or_default(),
        );
        // A delimiter at the end of every line leaves a column with no name and no value.
        while arrays.len() > 1
            && names
                .get(arrays.len() - 1)
                .map_or(self.rows > 0, String::is_empty)
            && arrays[arrays.len() - 1].null_count() == self.rows
        {
            arrays.pop();
        }
        names.resize(arrays.len(), String::new());
        let ends = endpoints(self.names.as_deref(), arrays.len());
        arrays.extend(partitions);
        names.extend_from_slice(&self.partitions);
        let batch = match declared {
            Some(schema) => RecordBatch::try_new(
                Arc::clone(&schema),
                self.as_declared(&schema, &names, &arrays, style)?,
            ),
            None => {
                if self.rows == 0 && style.settings.infers_types {
                    self.warnings.push(Fault::of_file("there are no rows, so each column is taken for BIGINT; for other types, declare the columns"));
                }
                self.infer_types(&names, &mut arrays, ends, style)?;
                RecordBatch::try_new(self.schema(names, &arrays, ends), arrays)
            }
        };
        Ok((batch.map_err(Fault::of_file)?, self.warnings))
    }

    fn fault_in(&self, name: &str, BadValue { row, cause }: BadValue) -> Fault {
        let jump = self.jumps.iter().rfind(|(first, ..)| *first <= row);
        Fault {
            file: jump.map(|(_, file, _)| *file),
            line: jump.map(|(first, _, line)| line + (row - first) as u64),
            cause: format!("in the column '{name}', {cause}"),
        }
    }

    fn as_declared(
        &self,
        schema: &SchemaRef,
        names: &[String],
        arrays: &[ArrayRef],
        style: Style,
    ) -> Result<Vec<ArrayRef>, Fault> {
        let names: Vec<&str> = names
            .iter()
            .map(|name| if name.is_empty() { "(unnamed)" } else { name })
            .collect();
        let sources = match_names(&names, self.partitions.len(), schema);
        let sources = sources.map_err(|cause| Fault {
            line: self.jumps.first().map(|jump| jump.2),
            ..Fault::of_file(cause)
        })?;
        let convert = |(source, field): (usize, &Arc<Field>)| {
            let array =
                convert(&arrays[source], field.data_type(), style).and_then(|array| {
                    match (0..array.len()).find(|&row| !field.is_nullable() && array.is_null(row)) {
                        Some(row) => Err(BadValue {
                            row,
                            cause: "which is NOT NULL, a value is missing".to_owned(),
                        }),
                        None => Ok(array),
                    }
                });
            array.map_err(|bad| self.fault_in(field.name(), bad))
        };
        sources
            .into_iter()
            .zip(schema.fields())
            .map(convert)
            .collect()
    }

    fn infer_types(
        &mut self,
        names: &[String],
        arrays: &mut [ArrayRef],
        ends: Option<[usize; 2]>,
        style: Style,
    ) -> Result<(), Fault> {
        let is_end = |index: &usize| ends.is_some_and(|ends| ends.contains(index));
        // Both ends get one type, or a join of them would cast `007` to 7.
        let are_integers = |ends: &[usize; 2]| {
            style.settings.infers_types
                && ends
                    .iter()
                    .all(|&end| *arrays[end].data_type() == DataType::Int64)
        };
        let together = ends.filter(|ends| !are_integers(ends)).map(Vec::from);
        for group in together.into_iter().chain(
            (0..names.len())
                .filter(|index| !is_end(index))
                .map(|index| vec![index]),
        ) {
            let (name, rows) = (&names[group[0]], self.rows);
            let role = match group[..] {
                [index] if index >= 2 && !name.ends_with("id") => Role::Value,
                [_] => Role::MayBeId,
                _ => Role::Ends,
            };
            let infer = || {
                let array = match group[..] {
                    [index] if style.settings.infers_types => Arc::clone(&arrays[index]),
                    _ => {
                        let texts = group
                            .iter()
                            .map(|&index| as_text(&arrays[index]))
                            .collect::<Result<Vec<_>, _>>()?;
                        arrow::compute::concat(
                            &texts
                                .iter()
                                .map(|text| text as &dyn Array)
                                .collect::<Vec<_>>(),
                        )?
                    }
                };
                match style.settings.infers_types {
                    true => infer(&without_escaped_nulls(array), name, role, style),
                    false => Ok(Inferred {
                        array,
                        warning: None,
                    }),
                }
            };
            let locate = |bad: BadValue| {
                let index = group[bad.row / rows.max(1)];
                let name = if names[index].is_empty() {
                    &self.default_name(index, &DataType::Float64, ends)
                } else {
                    &names[index]
                };
                self.fault_in(
                    name,
                    BadValue {
                        row: bad.row % rows.max(1),
                        ..bad
                    },
                )
            };
            let Inferred { array, warning } = infer().map_err(locate)?;
            self.warnings.extend(warning.map(locate));
            group
                .iter()
                .enumerate()
                .for_each(|(at, &index)| arrays[index] = array.slice(at * rows, rows));
        }
        Ok(())
    }

    fn default_name(&self, index: usize, data_type: &DataType, ends: Option<[usize; 2]>) -> String {
        match (index, &self.names) {
            (0, None) if ends.is_some() => "src".to_owned(),
            (1, None) => "dst".to_owned(),
            (2, None) if data_type.is_numeric() => "weight".to_owned(),
            _ => format!("column{}", index + 1),
        }
    }

    fn schema(
        &self,
        mut names: Vec<String>,
        arrays: &[ArrayRef],
        ends: Option<[usize; 2]>,
    ) -> SchemaRef {
        for (index, array) in arrays.iter().enumerate() {
            let mut name = std::mem::take(&mut names[index]);
            let is_given = !name.is_empty();
            name = if is_given {
                name
            } else {
                self.default_name(index, array.data_type(), ends)
            };
            while names[..if is_given { index } else { names.len() }].contains(&name) {
                name.push('_');
            }
            names[index] = name;
        }
        let fields = names
            .into_iter()
            .zip(arrays)
            .map(|(name, array)| Field::new(name, array.data_type().clone(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }
}

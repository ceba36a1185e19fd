//! A graph's definition, checked against its tables as they are now.

use arrow::datatypes::DataType;
use datafusion::common::{Constraint, DFSchema, Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::ExprSchemable;
use datafusion::sql::sqlparser::ast::{Expr, ExprWithAlias};
use itertools::Itertools;

use super::definition::{Properties, TableDefinition};
use super::name::{Name, error_at};
use super::text::quoted;

/// The tables of vertices come first.
pub struct Graph(pub Vec<Table>);

pub struct Table {
    pub name: String,
    pub reference: TableReference,
    /// An edge may have none.
    pub key: Vec<Column>,
    pub ends: Vec<End>,
    pub labels: Vec<String>,
    pub properties: Vec<Property>,
}

#[derive(Clone, PartialEq)]
pub struct Column {
    pub name: String,
    pub data_type: DataType,
}

/// Columns of an edge that equal some of a table of vertices.
pub struct End {
    pub columns: Vec<Column>,
    pub vertex: usize,
    pub referenced: Vec<Column>,
}

pub struct Property {
    pub name: String,
    pub expr: Expr,
    pub data_type: DataType,
}

impl Table {
    pub fn is_of_edges(&self) -> bool {
        !self.ends.is_empty()
    }

    pub fn property(&self, name: &str) -> Option<&Property> {
        self.properties.iter().find(|own| own.name == name)
    }

    /// The column of the key that a property is.
    pub fn key_position(&self, property: &str) -> Option<usize> {
        let Expr::Identifier(ident) = &self.property(property)?.expr else {
            return None;
        };
        self.key
            .iter()
            .position(|column| column.name == ident.value)
    }
}

impl Graph {
    pub async fn of(definitions: &[TableDefinition], state: &SessionState) -> Result<Self> {
        let (mut tables, mut schemas) = (Vec::<Table>::new(), Vec::new());
        for definition in definitions {
            let TableDefinition {
                table: reference,
                name,
                ..
            } = definition;
            if tables.iter().any(|known| known.name == name.text) {
                return Err(error_at(
                    name.place,
                    format_args!(
                        "the graph has two tables called '{}'; give one an alias",
                        name.text
                    ),
                ));
            }
            let catalog = state.schema_for_ref(reference.clone())?;
            let Some(provider) = catalog.table(reference.table()).await? else {
                let written = Name {
                    text: reference.table().to_owned(),
                    place: name.place,
                };
                return Err(
                    written.unknown("table", catalog.table_names().iter().map(String::as_str))
                );
            };
            let schema =
                DFSchema::try_from_qualified_schema(reference.clone(), &provider.schema())?;
            let mut key = columns_named(&definition.key, &schema)?;
            for constraint in provider.constraints().iter().flat_map(|all| all.iter()) {
                if let (Constraint::PrimaryKey(positions), true) = (constraint, key.is_empty()) {
                    key = positions
                        .iter()
                        .map(|&position| column_at(position, &schema))
                        .collect();
                }
            }
            let labels = definition
                .labels
                .iter()
                .map(|(label, _)| label.clone())
                .unique()
                .collect();
            let properties = properties_of(definition, &schema, state)?;
            tables.push(Table {
                name: name.text.clone(),
                reference: reference.clone(),
                key,
                ends: Vec::new(),
                labels,
                properties,
            });
            schemas.push(schema);
        }
        let vertex_tables = definitions
            .iter()
            .take_while(|own| own.ends.is_empty())
            .count();
        // Those that name their columns may give a table its key.
        for names_columns in [true, false] {
            for (edge, end) in definitions
                .iter()
                .enumerate()
                .flat_map(|(edge, own)| own.ends.iter().map(move |end| (edge, end)))
            {
                let aliased = tables[..vertex_tables]
                    .iter()
                    .positions(|own| own.reference.table() == end.vertex.text)
                    .exactly_one()
                    .ok();
                let named = end.vertex.among(
                    "vertex table",
                    tables[..vertex_tables].iter().map(|own| own.name.as_str()),
                );
                let vertex = named.or_else(|error| aliased.ok_or(error))?;
                let mut referenced = columns_named(&end.referenced, &schemas[vertex])?;
                if names_columns {
                    if tables[vertex].key.is_empty() {
                        tables[vertex].key = referenced;
                    }
                    continue;
                } else if referenced.is_empty() {
                    referenced.clone_from(&tables[vertex].key);
                }
                let columns = columns_named(&end.columns, &schemas[edge])?;
                if columns.len() != referenced.len() && !referenced.is_empty() {
                    let (own, theirs) = (columns.len(), referenced.len());
                    return Err(error_at(
                        end.vertex.place,
                        format_args!(
                            "a key of {own} columns references {theirs} of '{}'",
                            end.vertex.text
                        ),
                    ));
                }
                tables[edge].ends.push(End {
                    columns,
                    vertex,
                    referenced,
                });
            }
        }
        match definitions[..vertex_tables]
            .iter()
            .zip(&tables)
            .find(|(_, table)| table.key.is_empty())
        {
            Some((own, _)) => Err(error_at(
                own.name.place,
                format_args!("the vertex table '{}' needs a KEY", own.name.text),
            )),
            None => Ok(Self(tables)),
        }
    }
}

fn column_at(position: usize, schema: &DFSchema) -> Column {
    let field = schema.field(position);
    Column {
        name: field.name().clone(),
        data_type: field.data_type().clone(),
    }
}

fn columns_named(names: &[Name], schema: &DFSchema) -> Result<Vec<Column>> {
    let known = schema.fields().iter().map(|field| field.name().as_str());
    names
        .iter()
        .map(|name| Ok(column_at(name.among("column", known.clone())?, schema)))
        .collect()
}

fn properties_of(
    definition: &TableDefinition,
    schema: &DFSchema,
    state: &SessionState,
) -> Result<Vec<Property>> {
    let of_column = |column: Column, name: Option<&Name>| Property {
        name: name.map_or(&column.name, |name| &name.text).clone(),
        expr: Expr::Identifier(quoted(&column.name)),
        data_type: column.data_type,
    };
    let mut all = Vec::new();
    for (_, properties) in &definition.labels {
        match properties {
            Properties::AllExcept(names) => {
                let left_out = columns_named(names, schema)?;
                let columns =
                    (0..schema.fields().len()).map(|position| column_at(position, schema));
                all.extend(
                    columns
                        .filter(|column| !left_out.contains(column))
                        .map(|column| of_column(column, None)),
                );
            }
            Properties::Listed(listed) => {
                for (expr, name) in listed {
                    let column = match expr {
                        Expr::CompoundIdentifier(names) => match &names[..] {
                            [owner, column]
                                if [&definition.name.text, definition.table.table()]
                                    .iter()
                                    .any(|own| own.eq_ignore_ascii_case(&owner.value)) =>
                            {
                                Some(column)
                            }
                            _ => None,
                        },
                        Expr::Identifier(column) => Some(column),
                        _ => None,
                    };
                    all.push(match (column, name) {
                        (Some(ident), name) => {
                            let written = Name::of(
                                ident,
                                state.config_options().sql_parser.enable_ident_normalization,
                            );
                            of_column(columns_named(&[written], schema)?.remove(0), name.as_ref())
                        }
                        (_, Some(name)) => Property {
                            name: name.text.clone(),
                            expr: expr.clone(),
                            data_type: type_of(expr, schema, state)?,
                        },
                        (_, None) => {
                            return Err(error_at(
                                definition.name.place,
                                format_args!("the property {expr} needs a name: add AS"),
                            ));
                        }
                    });
                }
            }
        }
    }
    let all: Vec<Property> = all
        .into_iter()
        .unique_by(|own| (own.name.clone(), own.expr.clone()))
        .collect();
    match all.iter().map(|own| &own.name).duplicates().next() {
        Some(name) => Err(error_at(
            definition.name.place,
            format_args!(
                "the property '{name}' has two meanings in '{}'",
                definition.name.text
            ),
        )),
        None => Ok(all),
    }
}

pub fn type_of(expr: &Expr, schema: &DFSchema, state: &SessionState) -> Result<DataType> {
    let planned = state.create_logical_expr_from_sql_expr(
        ExprWithAlias {
            expr: expr.clone(),
            alias: None,
        },
        schema,
    )?;
    let properties = datafusion::logical_expr::simplify::SimplifyContext::default();
    datafusion::optimizer::simplify_expressions::ExprSimplifier::new(properties)
        .coerce(planned, schema)?
        .get_type(schema)
}

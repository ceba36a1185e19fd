//! The graphs of a session, and `qdag_graphs()`.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{DataFusionError, Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::tokenizer::Location;
use itertools::Itertools;
use parking_lot::RwLock;

use super::definition::{GraphChange, TableDefinition};
use super::name::Name;
use super::tables::{Column, Graph, Table};

/// An extension of the session's configuration.
#[derive(Debug, Default)]
pub struct Graphs(RwLock<BTreeMap<TableReference, Arc<[TableDefinition]>>>);

impl Graphs {
    fn of(state: &SessionState) -> Result<Arc<Self>> {
        state.config().get_extension().ok_or_else(|| {
            plan_datafusion_err!("property graphs need a session that was built with_qdag")
        })
    }

    pub async fn find(
        state: &SessionState,
        name: &TableReference,
        place: Location,
    ) -> Result<Graph> {
        let graphs = Self::of(state)?;
        let definitions = graphs
            .0
            .read()
            .get(name)
            .cloned()
            .ok_or_else(|| graphs.unknown(name, place))?;
        let in_graph = |error: DataFusionError| {
            error.context(format!(
                "in the definition of the property graph '{}'",
                name.table()
            ))
        };
        Graph::of(&definitions, state).await.map_err(in_graph)
    }

    fn unknown(&self, name: &TableReference, place: Location) -> DataFusionError {
        Name {
            text: name.table().to_owned(),
            place,
        }
        .unknown(
            "property graph",
            self.0.read_recursive().keys().map(TableReference::table),
        )
    }

    pub async fn change(state: &SessionState, change: &GraphChange) -> Result<()> {
        let graphs = Self::of(state)?;
        match change {
            GraphChange::Create {
                name,
                if_not_exists: true,
                ..
            } if graphs.0.read().contains_key(name) => {}
            GraphChange::Create {
                name,
                tables,
                or_replace,
                ..
            } => {
                state.schema_for_ref(name.clone())?;
                Graph::of(tables, state).await?;
                let mut all = graphs.0.write();
                if !or_replace && all.contains_key(name) {
                    return plan_err!("the property graph '{}' already exists", name.table());
                }
                all.insert(name.clone(), tables[..].into());
            }
            GraphChange::Drop { name, if_exists } => {
                let was_there = graphs.0.write().remove(name).is_some();
                if !was_there && !if_exists {
                    return Err(graphs.unknown(name, Location::empty()));
                }
            }
        }
        Ok(())
    }
}

/// The function, and the table that it returns: one row for each table of each graph.
#[derive(Debug)]
pub struct ListGraphs;

const COLUMNS: [&str; 9] = [
    "graph_name",
    "kind",
    "name",
    "table_name",
    "key_columns",
    "source",
    "destination",
    "labels",
    "properties",
];

impl TableFunctionImpl for ListGraphs {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        if arguments.exprs().is_empty() {
            Ok(Arc::new(Self))
        } else {
            plan_err!("qdag_graphs() takes no arguments")
        }
    }
}

#[async_trait]
impl TableProvider for ListGraphs {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(
            COLUMNS
                .map(|name| Field::new(name, DataType::Utf8, true))
                .to_vec(),
        ))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state: &SessionState = session
            .as_any()
            .downcast_ref()
            .ok_or_else(|| plan_datafusion_err!("qdag_graphs() needs a SessionState"))?;
        let defaults = &state.config_options().catalog;
        let short = |name: &TableReference| match (
            name.catalog() == Some(&defaults.default_catalog),
            name.schema(),
        ) {
            (true, Some(schema)) if schema == defaults.default_schema => name.table().to_owned(),
            (true, Some(schema)) => format!("{schema}.{}", name.table()),
            _ => name.to_string(),
        };
        let graphs = Graphs::of(state)?.0.read().clone();
        let mut rows = Vec::new();
        for (name, definitions) in graphs {
            // One whose table has gone is still listed.
            let graph = Graph::of(&definitions, state).await.ok();
            for (at, definition) in definitions.iter().enumerate() {
                let kind = if definition.ends.is_empty() {
                    "vertex"
                } else {
                    "edge"
                };
                let names = [
                    short(&name),
                    kind.to_owned(),
                    definition.name.text.clone(),
                    short(&definition.table),
                ]
                .map(Some);
                let details = graph
                    .as_ref()
                    .map(|graph| described(graph, &graph.0[at]))
                    .unwrap_or_default();
                rows.push([&names[..], &details].concat());
            }
        }
        let column = |at: usize| {
            Arc::new(
                rows.iter()
                    .map(|row| row[at].as_deref())
                    .collect::<StringArray>(),
            ) as ArrayRef
        };
        let batch = RecordBatch::try_new(self.schema(), (0..COLUMNS.len()).map(column).collect())?;
        Ok(MemorySourceConfig::try_new_exec(
            &[vec![batch]],
            self.schema(),
            projection.cloned(),
        )?)
    }
}

fn described(graph: &Graph, table: &Table) -> [Option<String>; 5] {
    let names = |columns: &[Column]| columns.iter().map(|column| &column.name).join(", ");
    let end = |at: usize| {
        let end = table.ends.get(at)?;
        Some(format!(
            "({}) REFERENCES {} ({})",
            names(&end.columns),
            graph.0[end.vertex].name,
            names(&end.referenced)
        ))
    };
    [
        Some(names(&table.key)),
        end(0),
        end(1),
        Some(table.labels.join(", ")),
        Some(table.properties.iter().map(|own| &own.name).join(", ")),
    ]
}

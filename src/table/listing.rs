//! `qdag_tables()`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::provider::QuadtreeTable;

/// The function, and the table that it returns: one row for each quadtree table of the session.
#[derive(Debug)]
pub struct ListTables;

impl TableFunctionImpl for ListTables {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        if arguments.exprs().is_empty() {
            Ok(Arc::new(Self))
        } else {
            plan_err!("qdag_tables() takes no arguments")
        }
    }
}

#[async_trait]
impl TableProvider for ListTables {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![
            Field::new("table_name", DataType::Utf8, false),
            Field::new("row_count", DataType::Int64, false),
            Field::new("memory_bytes", DataType::Int64, false),
            Field::new("key_columns", DataType::Utf8, false),
        ]))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (catalogs, defaults) = (state.catalog_list(), &state.config_options().catalog);
        let mut tables = Vec::new();
        for (catalog_name, catalog) in catalogs
            .catalog_names()
            .into_iter()
            .filter_map(|name| Some((name.clone(), catalogs.catalog(&name)?)))
        {
            for (schema_name, schema) in catalog
                .schema_names()
                .into_iter()
                .filter_map(|name| Some((name.clone(), catalog.schema(&name)?)))
            {
                for name in schema.table_names() {
                    let Some(provider) = schema.table(&name).await? else {
                        continue;
                    };
                    let Some(table) = provider.downcast_ref::<QuadtreeTable>() else {
                        continue;
                    };
                    let reference = match (
                        catalog_name == defaults.default_catalog,
                        schema_name == defaults.default_schema,
                    ) {
                        (true, true) => TableReference::bare(name),
                        (true, false) => TableReference::partial(schema_name.as_str(), name),
                        (false, _) => {
                            TableReference::full(catalog_name.as_str(), schema_name.as_str(), name)
                        }
                    };
                    tables.push((reference.to_string(), table.snapshot()?));
                }
            }
        }
        tables.sort_by(|a, b| a.0.cmp(&b.0));
        let keys = tables.iter().map(|(_, table)| {
            table
                .columns
                .keys
                .iter()
                .map(|&key| table.columns.schema.field(key).name().as_str())
                .collect::<Vec<_>>()
                .join(", ")
        });
        let columns: Vec<ArrayRef> = vec![
            Arc::new(StringArray::from_iter_values(
                tables.iter().map(|(name, _)| name),
            )),
            Arc::new(Int64Array::from_iter_values(
                tables.iter().map(|(_, table)| table.row_count() as i64),
            )),
            Arc::new(Int64Array::from_iter_values(
                tables.iter().map(|(_, table)| table.size_in_bytes() as i64),
            )),
            Arc::new(StringArray::from_iter_values(keys)),
        ];
        Ok(MemorySourceConfig::try_new_exec(
            &[vec![RecordBatch::try_new(self.schema(), columns)?]],
            self.schema(),
            projection.cloned(),
        )?)
    }
}

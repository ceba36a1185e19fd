//! A session's names for tables.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{
    CatalogProvider, MemoryCatalogProvider, MemorySchemaProvider, SchemaProvider, TableProvider,
};
use datafusion::common::{ResolvedTableReference, Result, TableReference, exec_err};
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;

type Table = Arc<dyn TableProvider>;

/// The schema that a session starts with. DataFusion's own cannot replace a table in one step.
pub struct DefaultSchema {
    catalog: String,
    schema: String,
    /// Gone after `DROP SCHEMA`.
    tables: Weak<Tables>,
}

impl DefaultSchema {
    /// Puts it in the place of the empty one of a new session.
    pub fn install(context: &SessionContext) -> Result<Self> {
        let config = context.copied_config();
        let defaults = &config.options().catalog;
        let tables = Arc::new(Tables::default());
        catalog_named(context, &defaults.default_catalog)
            .register_schema(&defaults.default_schema, Arc::clone(&tables) as _)?;
        Ok(Self {
            catalog: defaults.default_catalog.clone(),
            schema: defaults.default_schema.clone(),
            tables: Arc::downgrade(&tables),
        })
    }

    /// Its tables, if `name` is in this schema.
    fn holding(&self, name: &ResolvedTableReference) -> Option<Arc<Tables>> {
        let is_here = *name.catalog == *self.catalog && *name.schema == *self.schema;
        self.tables.upgrade().filter(|_| is_here)
    }
}

/// Registers `table` in place of any of that name. Its catalog and schema are made if need be.
pub fn replace(
    context: &SessionContext,
    default_schema: &DefaultSchema,
    name: TableReference,
    table: Table,
) -> Result<()> {
    let config = context.copied_config();
    let defaults = &config.options().catalog;
    let full = name
        .clone()
        .resolve(&defaults.default_catalog, &defaults.default_schema);
    if let Some(tables) = default_schema.holding(&full) {
        let replaced = tables.0.write().insert(full.table.to_string(), table);
        // Freeing a frame's memory may run Python code, so the lock is released first.
        drop(replaced);
        return Ok(());
    }
    let catalog = catalog_named(context, &full.catalog);
    if catalog.schema(&full.schema).is_none() {
        catalog.register_schema(&full.schema, Arc::new(MemorySchemaProvider::new()))?;
    }
    context.deregister_table(name.clone())?;
    context.register_table(name, table).map(drop)
}

/// It is made if need be.
fn catalog_named(context: &SessionContext, name: &str) -> Arc<dyn CatalogProvider> {
    context.catalog(name).unwrap_or_else(|| {
        let catalog: Arc<dyn CatalogProvider> = Arc::new(MemoryCatalogProvider::new());
        context.register_catalog(name, Arc::clone(&catalog));
        catalog
    })
}

#[derive(Debug, Default)]
struct Tables(RwLock<HashMap<String, Table>>);

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        self.0.read().keys().cloned().collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.0.read().get(name).cloned())
    }

    fn register_table(&self, name: String, table: Table) -> Result<Option<Table>> {
        match self.0.write().entry(name) {
            Entry::Occupied(taken) => exec_err!("The table {} already exists", taken.key()),
            Entry::Vacant(free) => {
                free.insert(table);
                Ok(None)
            }
        }
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.0.write().remove(name))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.0.read().contains_key(name)
    }
}

//! `FROM 'path'`: an ordinary table where DataFusion can read the file, and else what `--table` would load.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{
    DynamicFileCatalog, TableProvider, TableProviderFactory, UrlTableFactory,
};
use datafusion::common::{DFSchema, Result, internal_datafusion_err};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::CreateExternalTable;
use datafusion::prelude::SessionContext;

use crate::import::{TableFactory, shown};
use crate::table::file::local_path;

#[derive(Debug, Default)]
struct Paths(DynamicListTableFactory);

pub fn context_with_paths(state: SessionState) -> SessionContext {
    let paths = Arc::<Paths>::default();
    let catalogs =
        DynamicFileCatalog::new(Arc::clone(state.catalog_list()), Arc::clone(&paths) as _);
    let context = SessionContext::from(
        SessionStateBuilder::new_from_existing(state)
            .with_catalog_list(Arc::new(catalogs))
            .build(),
    );
    paths.0.session_store().with_state(context.state_weak_ref());
    context
}

/// A plain word is a table's name, even if a file has it too.
fn names_files(name: &str) -> bool {
    let exists = |path: std::path::PathBuf| {
        path.exists()
            || glob::glob(&path.to_string_lossy()).is_ok_and(|mut found| found.next().is_some())
    };
    name.contains(['.', '/']) && local_path(name).is_none_or(exists)
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        // DataFusion would leave out a query string.
        if shown(name) == name {
            match self.0.try_new(name).await {
                Ok(Some(table)) if !table.schema().fields().is_empty() => return Ok(Some(table)),
                stock if !names_files(name) => return stock,
                _ => {}
            }
        }
        let session = self.0.session_store().get_session().upgrade();
        let state = session.and_then(|session| {
            session
                .read()
                .as_any()
                .downcast_ref::<SessionState>()
                .cloned()
        });
        let state = state.ok_or_else(|| internal_datafusion_err!("the session has ended"))?;
        let command =
            CreateExternalTable::builder("path", name, "QUADTREE", Arc::new(DFSchema::empty()))
                .build();
        TableFactory.create(&state, &command).await.map(Some)
    }
}

//! The `qdag` command: SQL on quadtree tables, from arguments, a file or a shell.
//!
//! It is here for the binary and the Python package to share. It is not part of the crate's API.

mod allocator;
mod arguments;
mod cluster;
mod completion;
mod context;
mod csv;
mod messages;
mod output;
mod paths;
mod progress;
mod script;
mod session;
mod shell;
mod stores;
mod warnings;
mod web;

use std::ffi::OsString;
use std::io::{ErrorKind, IsTerminal, Read};
use std::path::Path;

use clap::Parser;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use crate::table::file_error;
use arguments::{Arguments, Role, WorkerArguments};
use session::{Session, Shown};

pub use crate::import::shown;
pub use crate::planning::{STACK_BYTES, interruptibly, physical_plan};
pub use crate::sql::{Parsed, execute, is_definition};
pub use arguments::parse_size;
pub use context::{Setup, table_name};
pub use messages::describe;
pub use progress::Activity;
pub use script::split;
pub use warnings::on_warning;

/// Runs the command, and returns its exit code. It must be all that the process does, as it may
/// start the process again.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    exit_code(arguments.into_iter().collect())
}

/// It is not generic, so that it is compiled with this crate, and not again by each caller.
fn exit_code(arguments: Vec<OsString>) -> u8 {
    let arguments = match Arguments::try_parse_from(arguments) {
        Ok(arguments) => arguments,
        // It quotes the argument, which may be a signed URL.
        Err(error) if error.use_stderr() => {
            output::note(&shown(&error.to_string()));
            return 2;
        }
        Err(help) => help.exit(),
    };
    let limit = match &arguments.role {
        Some(Role::Worker(worker)) => worker.memory_limit,
        None => arguments.memory_limit,
    };
    if limit.is_some() {
        allocator::restart_lean();
    }
    on_warning(|text| output::warn(&text));
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Some(Role::Worker(WorkerArguments {
        threads: Some(threads),
        ..
    })) = &arguments.role
    {
        // Counting runs on blocking threads. They have no limit, or a query would wait for another's end.
        runtime.worker_threads(threads.get());
    }
    let outcome = runtime
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .build()
        .map(|runtime| {
            let outcome = runtime.block_on(runtime.spawn(run(arguments)));
            runtime.shutdown_background();
            outcome.unwrap_or_else(|error| Err(DataFusionError::ExecutionJoin(Box::new(error))))
        });
    match outcome.map_err(DataFusionError::from).flatten() {
        Err(error) if !is_closed_pipe(&error) => {
            report(&error);
            1
        }
        _ => 0,
    }
}

async fn run(arguments: Arguments) -> Result<()> {
    if let Some(Role::Worker(worker)) = &arguments.role {
        return cluster::serve(worker).await;
    }
    let is_shell =
        arguments.command.is_none() && arguments.file.is_none() && std::io::stdin().is_terminal();
    let mut session = Session::new(&arguments, is_shell)?;
    for (name, location) in &arguments.tables {
        session.load(name, location).await?;
    }
    if let Some(path) = &arguments.init {
        let outcome = session.run(&read_script(path)?, Shown::OnlyQueries).await;
        outcome.map_err(|error| error.context(format!("in {}", path.display())))?;
    }
    let sql = match (&arguments.command, &arguments.file) {
        (Some(sql), _) => sql.clone(),
        (_, Some(path)) => read_script(path)?,
        _ if is_shell => return shell::run(&mut session).await,
        _ => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            decode(bytes)?
        }
    };
    session.run(&sql, Shown::Whole).await
}

fn read_script(path: &Path) -> Result<String> {
    decode(std::fs::read(path).map_err(|error| file_error("read", path, error))?)
}

/// A script as text. Windows editors mark UTF-8 and UTF-16 with a byte-order mark.
fn decode(bytes: Vec<u8>) -> Result<String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    if is_malformed {
        Err(exec_datafusion_err!(
            "the SQL is not valid {}",
            encoding.name()
        ))
    } else {
        Ok(text.into_owned())
    }
}

fn is_closed_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}

fn report(error: &DataFusionError) {
    output::note(&format!("error: {}\n", describe(error)));
}

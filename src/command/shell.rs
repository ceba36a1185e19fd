//! The interactive shell.

use std::io::IsTerminal;

use clap::ValueEnum;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};

use super::completion::Completion;
use super::output::{self, Format};
use super::script;
use super::session::{Session, Shown};

const HELP: &str = "\
End a statement with a semicolon; it may span lines. Tab completes, Ctrl-C cancels, Ctrl-D leaves.

  \\d              list the tables with their sizes, and the graphs
  \\d NAME         list a table's columns
  \\timing         show or hide each statement's time
  \\format FORMAT  print results as table, csv or json
  \\rows N|all     shorten a table of more than N rows
  \\?              show this help
  \\q              leave

  CREATE EXTERNAL TABLE e STORED AS QUADTREE LOCATION 'edges.txt.gz';
  COPY e TO 'e.qdag' STORED AS QUADTREE;
  SET qdag.mode = 'auto';  -- or 'always', 'paper', 'off'
";

const ROWS_SHOWN: usize = 40;

const LIST_TABLES: &str = "\
SELECT t.table_name, q.row_count, q.memory_bytes, q.key_columns \
FROM information_schema.tables t LEFT JOIN qdag_tables() q ON t.table_name = q.table_name \
WHERE t.table_schema <> 'information_schema' \
UNION ALL SELECT DISTINCT graph_name || ' (property graph)', NULL, NULL, NULL FROM qdag_graphs() ORDER BY 1";

pub async fn run(session: &mut Session) -> Result<()> {
    let external = |error: ReadlineError| DataFusionError::External(Box::new(error));
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .build();
    let mut editor = Editor::<Completion, DefaultHistory>::with_config(config).map_err(external)?;
    session.most_rows = std::io::stdout().is_terminal().then_some(ROWS_SHOWN);
    // A history that cannot be read or written is no reason to refuse a session.
    let history = std::env::home_dir().map(|home| home.join(".qdag_history"));
    let _ = history.as_ref().map(|path| editor.load_history(path));
    output::print(format!("qdag {}. Type \\? for help.\n", env!("CARGO_PKG_VERSION")).as_bytes())?;

    let mut text = String::new();
    loop {
        if text.is_empty() {
            editor.set_helper(Some(Completion::of(session.context()).await));
        }
        let line = match tokio::task::block_in_place(|| {
            editor.readline(if text.is_empty() { "qdag> " } else { "   -> " })
        }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                text.clear();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(external(error)),
        };
        let command = Command::parse(&line).filter(|_| text.is_empty());
        text.push_str(&line);
        if command.is_none() && !script::split(&text).is_complete {
            text.push('\n');
            continue;
        }
        let entry = std::mem::take(&mut text);
        let _ = editor.add_history_entry(entry.trim());
        let _ = history.as_ref().map(|path| editor.append_history(path));
        let outcome = match command {
            Some(Command::Quit) => return Ok(()),
            command => tokio::select! {
                outcome = obey(session, command, &entry) => outcome,
                _ = tokio::signal::ctrl_c() => output::print(b"\nCancelled.\n"),
            },
        };
        match outcome {
            Err(error) if super::is_closed_pipe(&error) => return Err(error),
            Err(error) => super::report(&error),
            Ok(()) => {}
        }
    }
}

enum Command<'a> {
    Help,
    Quit,
    Tables,
    Describe(&'a str),
    Timing,
    Format(&'a str),
    Rows(&'a str),
    Unknown,
}

impl<'a> Command<'a> {
    /// `None` for SQL.
    fn parse(line: &'a str) -> Option<Self> {
        let words: Vec<&str> = line
            .trim()
            .trim_end_matches(';')
            .split_whitespace()
            .collect();
        Some(match words[..] {
            ["\\?" | "\\h" | "\\help" | ".help" | "help"] => Self::Help,
            ["\\q" | ".quit" | ".exit" | "quit" | "exit"] => Self::Quit,
            ["\\d" | "\\dt" | ".tables"] => Self::Tables,
            ["\\d", name] => Self::Describe(name),
            ["\\rows", count] => Self::Rows(count),
            ["\\timing"] => Self::Timing,
            ["\\format", name] => Self::Format(name),
            [word, ..] if word.starts_with(['\\', '.']) => Self::Unknown,
            _ => return None,
        })
    }
}

async fn obey(session: &mut Session, command: Option<Command<'_>>, entry: &str) -> Result<()> {
    match command {
        None => session.run(entry, Shown::Shortened).await?,
        Some(Command::Help) => output::print(HELP.as_bytes())?,
        Some(Command::Tables) => session.run(LIST_TABLES, Shown::Whole).await?,
        Some(Command::Describe(name)) => {
            session
                .run(&format!("DESCRIBE {name}"), Shown::Whole)
                .await?
        }
        Some(Command::Rows("all")) => session.most_rows = None,
        Some(Command::Rows(count)) => {
            let count = count.parse().ok().filter(|count| *count > 0);
            session.most_rows =
                Some(count.ok_or_else(|| {
                    exec_datafusion_err!("\\rows takes a positive number, or all")
                })?);
        }
        Some(Command::Timing) => {
            session.timing = !session.timing;
            output::print(if session.timing {
                b"Timing is on.\n"
            } else {
                b"Timing is off.\n"
            })?;
        }
        Some(Command::Format(name)) => {
            session.format = Format::from_str(name, true)
                .map_err(|_| exec_datafusion_err!("the formats are table, csv and json"))?;
        }
        Some(Command::Unknown | Command::Quit) => {
            return exec_err!("there is no command {}; type \\? for help", entry.trim());
        }
    }
    Ok(())
}

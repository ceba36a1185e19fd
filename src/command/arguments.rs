//! The command line.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Parser;

use super::output::Format;

/// Runs SQL with worst-case optimal joins on quadtree tables.
///
/// With neither -c nor -f, it reads standard input: as a shell, if that is a terminal.
#[derive(Parser)]
#[command(name = "qdag", version, args_conflicts_with_subcommands = true)]
pub struct Arguments {
    /// Loads a text, Parquet, Arrow or .qdag file, an archive, a folder or a URL as a quadtree table
    #[arg(long = "table", value_name = "NAME=PATH", value_parser = parse_table)]
    pub tables: Vec<(String, String)>,

    /// Runs these statements, separated by semicolons
    #[arg(
        short,
        long,
        value_name = "SQL",
        conflicts_with = "file",
        allow_hyphen_values = true
    )]
    pub command: Option<String>,

    /// Runs the statements in this file
    #[arg(short, long)]
    pub file: Option<PathBuf>,

    /// Runs the statements in this file first, once the tables are loaded
    #[arg(long, value_name = "FILE")]
    pub init: Option<PathBuf>,

    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    pub format: Format,

    /// Prints each statement's time to standard error
    #[arg(long)]
    pub timing: bool,

    /// The working memory of queries, such as 512M or 4G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,

    /// Runs joins and scans of .qdag files on these workers, with the token in QDAG_TOKEN if set
    #[arg(long, value_name = "http://HOST:PORT,...", value_delimiter = ',')]
    pub workers: Vec<String>,

    /// The PEM certificate that those of https:// workers must come from
    #[arg(long, value_name = "FILE", requires = "workers")]
    pub tls_root: Option<PathBuf>,

    /// Lets s3:// ask this machine's or container's metadata service for credentials
    #[arg(long)]
    pub instance_credentials: bool,

    #[command(subcommand)]
    pub role: Option<Role>,
}

#[derive(clap::Subcommand)]
pub enum Role {
    /// Runs tasks for other qdag processes. If QDAG_TOKEN is set, they must have the same token
    Worker(WorkerArguments),
}

#[derive(clap::Args)]
pub struct WorkerArguments {
    /// Where to listen. Any address but loopback needs QDAG_TOKEN
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7878")]
    pub listen: SocketAddr,

    /// The folder with the .qdag files; nothing outside it is read
    #[arg(long, value_name = "DIR")]
    pub data_dir: PathBuf,

    /// Speaks TLS, with the PEM certificate chain in this file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// The threads that a task works on [default: one for each core]
    #[arg(long)]
    pub threads: Option<NonZeroUsize>,

    /// The working memory of all tasks, such as 512M or 4G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,
}

fn parse_table(text: &str) -> Result<(String, String), &'static str> {
    // A URL without a name before it may have `=` in its query string.
    let parts = text
        .split_once('=')
        .filter(|(name, path)| !name.is_empty() && !name.contains("://") && !path.is_empty());
    parts
        .map(|(name, path)| (name.to_owned(), path.to_owned()))
        .ok_or("expected NAME=PATH, such as e=edges.txt")
}

/// The bytes in a size such as `512M`.
pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_lowercase();
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|&prefix| prefix == unit.trim_end_matches("ib").trim_end_matches('b'));
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|&bytes| bytes >= 1.0)
        .map(|bytes| bytes as usize)
        .ok_or("expected a positive size, such as 512M or 4G")
}

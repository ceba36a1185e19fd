//! The files that a location names, on disk or in an object store.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path as ObjectPath;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;

use crate::table::file::local_path;
use crate::table::{file_error, off_runtime};

const WILDCARDS: [char; 3] = ['*', '?', '['];

pub struct Source {
    /// For messages.
    pub name: String,
    place: Place,
    /// The names and values in the folders such as `kind=a` that it was found under.
    pub partitions: Vec<(String, String)>,
}

enum Place {
    Local(PathBuf),
    Remote(Arc<dyn ObjectStore>, ObjectPath, Handle),
}

impl Source {
    /// The file at `location`, or those in that folder or of that pattern, in order of name. Markers
    /// such as `_SUCCESS` and hidden files are left out. A single local file need not exist.
    pub async fn list(runtime: &RuntimeEnv, location: &str) -> Result<Vec<Self>> {
        let failure =
            |cause: &dyn std::fmt::Display| file_error("open", Path::new(location), cause);
        let mut found = match local_path(location) {
            Some(path) => off_runtime(move || Ok(list_local(&path)))
                .await?
                .map_err(|error| failure(&error))?,
            None => list_remote(runtime, location)
                .await
                .map_err(|error| failure(&error.strip_backtrace()))?,
        };
        found.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(found)
    }

    /// One that is `below` a folder by these names, unless it is to be left out.
    fn found<'a>(name: String, place: Place, below: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut below: Vec<&str> = below.collect();
        if below
            .iter()
            .any(|part| part.starts_with('.') || (part.starts_with('_') && !part.contains('=')))
        {
            return None;
        }
        below.pop();
        let partition = |(name, value): (&str, &str)| {
            let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
            (
                name.to_lowercase(),
                if value == "__HIVE_DEFAULT_PARTITION__" {
                    String::new()
                } else {
                    value.into_owned()
                },
            )
        };
        Some(Self {
            name,
            place,
            partitions: below
                .iter()
                .filter_map(|folder| folder.split_once('='))
                .map(partition)
                .collect(),
        })
    }

    pub fn local_path(&self) -> Option<&Path> {
        if let Place::Local(path) = &self.place {
            Some(path)
        } else {
            None
        }
    }

    /// Its bytes. Reading them blocks.
    pub fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match &self.place {
            Place::Local(path) => Box::new(std::fs::File::open(path)?),
            Place::Remote(store, path, runtime) => {
                let chunks = runtime.block_on(store.get(path))?.into_stream();
                Box::new(Download {
                    chunks,
                    chunk: Bytes::new(),
                    runtime: runtime.clone(),
                })
            }
        })
    }

    /// Its first bytes, or none of a pipe, which can be read only once.
    pub fn start(&self) -> io::Result<Vec<u8>> {
        let mut start = Vec::new();
        if self.local_path().map_or(Ok(true), |path| {
            path.metadata().map(|metadata| metadata.is_file())
        })? {
            self.open()?.take(8).read_to_end(&mut start)?;
        }
        Ok(start)
    }
}

fn list_local(path: &Path) -> io::Result<Vec<Source>> {
    let (text, is_folder) = (path.to_string_lossy(), path.is_dir());
    let source = |path: PathBuf, below: &str| {
        Source::found(
            path.display().to_string(),
            Place::Local(path),
            below.split(std::path::is_separator),
        )
    };
    if !is_folder && (path.exists() || !text.contains(WILDCARDS)) {
        return Ok(Vec::from_iter(source(path.to_owned(), "")));
    }
    let pattern = if is_folder {
        format!("{}/**/*", glob::Pattern::escape(text.trim_end_matches('/')))
    } else {
        text.into_owned()
    };
    let is_fixed = |part: &std::path::Component| {
        is_folder || !part.as_os_str().to_string_lossy().contains(WILDCARDS)
    };
    let named = |path: &Path| {
        path.components()
            .filter(|part| *part != std::path::Component::CurDir)
            .collect::<Vec<_>>()
            .into_iter()
            .collect::<PathBuf>()
    };
    let (depth, mut sources) = (
        named(path).components().take_while(is_fixed).count(),
        Vec::new(),
    );
    for file in glob::glob(&pattern).map_err(io::Error::other)? {
        let file = file?;
        let below: PathBuf = named(&file).components().skip(depth).collect();
        sources.extend(
            (!file.is_dir())
                .then(|| source(file, &below.to_string_lossy()))
                .flatten(),
        );
    }
    Ok(sources)
}

async fn list_remote(runtime: &RuntimeEnv, location: &str) -> Result<Vec<Source>> {
    let url = ListingTableUrl::parse(location)?;
    let (store, path) = (runtime.object_store(&url)?, url.prefix());
    let place =
        |path: &ObjectPath| Place::Remote(Arc::clone(&store), path.clone(), Handle::current());
    let (is_pattern, mut missing) = (path.as_ref().contains(WILDCARDS), None);
    if !is_pattern && !url.is_collection() {
        match store.head(path).await {
            Ok(_) => {
                return Ok(Vec::from_iter(Source::found(
                    location.to_owned(),
                    place(path),
                    std::iter::empty(),
                )));
            }
            Err(error @ object_store::Error::NotFound { .. }) => missing = Some(error),
            Err(error) => return Err(error.into()),
        }
    }
    let pattern = is_pattern
        .then(|| glob::Pattern::new(path.as_ref()))
        .transpose()
        .map_err(|error| DataFusionError::External(error.into()))?;
    let fixed: Vec<&str> = path
        .as_ref()
        .split('/')
        .take_while(|part| !part.is_empty() && !part.contains(WILDCARDS))
        .collect();
    let listed: Result<Vec<_>, _> = store
        .list(Some(&ObjectPath::parse(fixed.join("/"))?))
        .try_collect()
        .await;
    let options = glob::MatchOptions {
        require_literal_separator: true,
        ..glob::MatchOptions::new()
    };
    let objects = match (listed, missing) {
        (Ok(objects), None) => objects,
        (Ok(objects), _) if !objects.is_empty() => objects,
        (_, Some(error)) | (Err(error), None) => return Err(error.into()),
    };
    let matching = objects
        .iter()
        .map(|object| &object.location)
        .filter(|path| {
            pattern
                .as_ref()
                .is_none_or(|own| own.matches_with(path.as_ref(), options))
        });
    Ok(matching
        .filter_map(|path| {
            Source::found(
                format!("{}{path}", url.object_store()),
                place(path),
                path.as_ref().split('/').skip(fixed.len()),
            )
        })
        .collect())
}

/// An object's bytes, for a thread outside the runtime.
struct Download {
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
    runtime: Handle,
}

impl Read for Download {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.runtime.block_on(self.chunks.next()) else {
                self.chunks = futures::stream::empty().boxed();
                return Ok(0);
            };
            self.chunk = chunk?;
        }
        (&mut self.chunk).reader().read(out)
    }
}

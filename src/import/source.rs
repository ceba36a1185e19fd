//! The files that a location names, on disk or in an object store.

use std::future::ready;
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
use object_store::{GetOptions, GetResult, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use url::{Position, Url};

use crate::table::file::local_path;
use crate::table::{Resources, Spool, file_error, off_runtime};

pub const WILDCARDS: [char; 3] = ['*', '?', '['];

/// Marks the request for an object that is read from start to end, so that its length is not needed.
#[derive(Clone)]
pub struct WholeRead {
    /// The path and the query of a URL that has one, as they were written. A store that understands this asks for them.
    pub signed: Option<String>,
}

impl WholeRead {
    async fn get(
        &self,
        store: &dyn ObjectStore,
        path: &ObjectPath,
    ) -> object_store::Result<GetResult> {
        let mut options = GetOptions::default();
        options.extensions.insert(self.clone());
        store.get_opts(path, options).await
    }
}

/// `text` without the query strings of the web addresses in it, which may be secret.
pub fn shown(text: &str) -> String {
    let (mut kept, mut rest) = (String::new(), text);
    while let Some(start) = ["http://", "https://"]
        .iter()
        .filter_map(|scheme| rest.find(scheme))
        .min()
    {
        let length = rest[start..].find(|own: char| own.is_whitespace() || own == '"');
        let (url, after) = rest.split_at(length.map_or(rest.len(), |length| start + length));
        let end = url.trim_end_matches(['\'', ',', ':', ';']).len();
        let query = url[start..end].find('?').map_or(end, |query| start + query);
        kept.extend([&url[..query], &url[end..]]);
        rest = after;
    }
    kept + rest
}

pub struct Source {
    /// For messages.
    pub name: String,
    /// Those between it and the folder that was named.
    pub folders: Vec<String>,
    place: Place,
    /// The names and values in the folders such as `kind=a` that it was found under.
    pub partitions: Vec<(String, String)>,
}

enum Place {
    Local(PathBuf),
    Remote(Arc<dyn ObjectStore>, ObjectPath, WholeRead, Handle),
}

impl Source {
    /// The file at `location`, or those in that folder or of that pattern, in order of name. Markers
    /// such as `_SUCCESS` and hidden files are left out. A single local file need not exist.
    pub async fn list(runtime: &RuntimeEnv, location: &str) -> Result<Vec<Self>> {
        let failure =
            |cause: &dyn std::fmt::Display| file_error("open", Path::new(&shown(location)), cause);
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
            folders: below.iter().map(|&folder| folder.to_owned()).collect(),
            place,
            partitions: below
                .iter()
                .filter_map(|folder| folder.split_once('='))
                .map(partition)
                .collect(),
        })
    }

    pub fn is_named_parquet(&self) -> bool {
        self.name.ends_with(".parquet")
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
            Place::Remote(store, path, read, runtime) => {
                let chunks = runtime.block_on(read.get(&**store, path))?.into_stream();
                Box::new(Download {
                    chunks,
                    chunk: Bytes::new(),
                    runtime: runtime.clone(),
                })
            }
        })
    }

    /// All its bytes, mapped from a temporary file if they are many. This blocks.
    pub fn copy(&self, resources: &Resources) -> Result<Bytes> {
        let copy = || spooled(self.open()?, resources)?.into_bytes();
        copy().map_err(|error| file_error("read", Path::new(&self.name), error))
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

/// The rest of `bytes`, unless the load is cancelled.
pub fn spooled(mut bytes: impl Read, resources: &Resources) -> io::Result<Spool> {
    let mut spool = resources.spool_on_disk();
    while io::copy(&mut bytes.by_ref().take(1 << 20), &mut spool)? > 0 {
        resources.proceed(0)?;
    }
    Ok(spool)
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
    let address: &Url = url.as_ref();
    let is_web = matches!(address.scheme(), "http" | "https");
    // Elsewhere, `?` is a wildcard.
    let path = &match address.query().filter(|_| !is_web) {
        Some(rest) => ObjectPath::from_url_path(format!("{}?{rest}", address.path()))?,
        None => path.clone(),
    };
    let read = WholeRead {
        signed: (is_web && address.query().is_some())
            .then(|| address[Position::BeforePath..Position::AfterQuery].to_owned()),
    };
    let place = |path: &ObjectPath| {
        Place::Remote(
            Arc::clone(&store),
            path.clone(),
            read.clone(),
            Handle::current(),
        )
    };
    let (is_pattern, mut missing) = (path.as_ref().contains(WILDCARDS), None);
    if read.signed.is_some() || (!is_pattern && !url.is_collection()) {
        // Many servers refuse HEAD, and a signature is only for GET.
        let is_file = match is_web {
            true => read.get(&*store, path).await.map(|_| true),
            false => match store.head(path).await {
                // It may mark a folder of its name.
                Ok(object) if object.size == 0 => Ok(store
                    .list(Some(path))
                    .all(|own| ready(own.is_ok_and(|own| own.size == 0)))
                    .await),
                found => found.map(|_| true),
            },
        };
        match is_file {
            Ok(true) => {
                return Ok(Vec::from_iter(Source::found(
                    shown(location),
                    place(path),
                    std::iter::empty(),
                )));
            }
            Ok(false) => {}
            Err(error @ object_store::Error::NotFound { .. }) if read.signed.is_none() => {
                missing = Some(error)
            }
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
    // An object without bytes marks a folder.
    let is_marker = |object: &ObjectMeta| object.size == 0;
    let matching = objects
        .iter()
        .filter(|object| !is_marker(object))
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

//! The `.qdag` file. `docs/file-format.md` specifies it.

mod access;
mod lock;
mod manifest;
mod new_file;
mod open;
mod staged;
mod unnamed;
mod version_1;

use std::path::{Path, PathBuf};

pub use lock::{Lock, changed_meanwhile};
pub use open::{OpenFile, read_copy};
pub use staged::{Contents, Staged, write_table};

pub fn has_extension(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("qdag"))
}

/// The local path that a SQL location names, unless it is a URL of another kind.
pub fn local_path(location: &str) -> Option<PathBuf> {
    if !location.contains("://") {
        return Some(location.into());
    }
    datafusion::datasource::listing::ListingTableUrl::parse(location)
        .ok()?
        .get_url()
        .to_file_path()
        .ok()
        .filter(|_| location.starts_with("file://"))
}

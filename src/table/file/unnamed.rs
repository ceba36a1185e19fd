//! Files that are in no folder until they are linked into one. Only Linux has them.

#[cfg(target_os = "linux")]
mod system {
    use std::fs::{File, OpenOptions};
    use std::io;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::OpenOptionsExt;
    use std::path::{Path, PathBuf};

    use rustix::fs::{AtFlags, CWD, OFlags, linkat};

    /// `None` if the file system of `folder` makes none, or it could not be linked.
    pub fn create(folder: &Path, options: &OpenOptions) -> Option<File> {
        let mut options = options.clone();
        options.custom_flags(OFlags::TMPFILE.bits().cast_signed());
        let file = options.open(folder).ok()?;
        descriptor_path(&file).exists().then_some(file)
    }

    /// Fails if `name` is taken.
    pub fn link(file: &File, name: &Path) -> io::Result<()> {
        linkat(
            CWD,
            descriptor_path(file),
            CWD,
            name,
            AtFlags::SYMLINK_FOLLOW,
        )
        .map_err(io::Error::from)
    }

    /// Linking the descriptor itself would take privileges.
    fn descriptor_path(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::{File, OpenOptions};
    use std::io;
    use std::path::Path;

    pub fn create(_: &Path, _: &OpenOptions) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub use system::{create, link};

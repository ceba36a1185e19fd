//! Giving a rewritten file the owner, group and permissions of the one that it replaces.

use std::fs::File;
use std::io;

use super::lock::Lock;

/// Only root may give a file away, or to a group that it is not in. What cannot be kept gets a
/// warning, and lets nobody read `new` who could not read the locked file.
#[cfg(unix)]
pub fn copy(lock: &Lock, new: &File) -> io::Result<()> {
    use std::fs::Permissions;
    use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

    let old = lock.file().metadata()?;
    let own = new.metadata()?;
    let keeps_owner = own.uid() == old.uid() || fchown(new, Some(old.uid()), None).is_ok();
    let keeps_group = own.gid() == old.gid() || fchown(new, None, Some(old.gid())).is_ok();
    if !(keeps_owner && keeps_group) {
        log::warn!(
            "{} is written anew, and this user may not keep its owner and group, {}:{}",
            lock.path().display(),
            old.uid(),
            old.gid()
        );
    }
    #[cfg(target_os = "linux")]
    let has_list = copy_access_list(lock.file(), new, keeps_group)?;
    #[cfg(not(target_os = "linux"))]
    let has_list = false;
    let mode = if keeps_group {
        old.mode()
    } else if has_list {
        // It may have denied someone what the mode allows.
        old.mode() & 0o700
    } else {
        for_another_group(old.mode())
    };
    new.set_permissions(Permissions::from_mode(mode))
}

#[cfg(not(unix))]
pub fn copy(lock: &Lock, new: &File) -> io::Result<()> {
    new.set_permissions(lock.file().metadata()?.permissions())
}

/// Users move between the group and the others, so each class keeps only what both were allowed.
#[cfg(unix)]
fn for_another_group(mode: u32) -> u32 {
    let shared = (mode >> 3) & mode & 0o7;
    (mode & 0o700) | (shared << 3) | shared
}

/// Gives `new` the access control list of `old`, if it `keeps` that, in place of what it inherited from
/// its folder. Returns whether `old` has one.
#[cfg(target_os = "linux")]
fn copy_access_list(old: &File, new: &File, keeps: bool) -> io::Result<bool> {
    use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
    use rustix::io::Errno;

    const NAME: &str = "system.posix_acl_access";
    const MOST_BYTES: usize = 1 << 16;
    let mut list = vec![0_u8; MOST_BYTES];
    let is_absent = |error: Errno| error == Errno::NODATA || error == Errno::NOTSUP;
    let len = match fgetxattr(old, NAME, &mut list[..]) {
        Err(error) if is_absent(error) => None,
        read => Some(read?),
    };
    match len.filter(|_| keeps) {
        Some(len) => fsetxattr(new, NAME, &list[..len], XattrFlags::empty())?,
        None => match fremovexattr(new, NAME) {
            Err(error) if is_absent(error) => {}
            removed => removed?,
        },
    }
    Ok(len.is_some())
}

#[cfg(all(test, unix))]
mod tests {
    use super::for_another_group;

    #[test]
    fn another_group_gains_nothing() {
        assert_eq!(
            [0o660, 0o664, 0o606, 0o666].map(for_another_group),
            [0o600, 0o644, 0o600, 0o666]
        );
    }
}

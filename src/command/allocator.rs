//! Having the allocator give memory back, when there is a limit.
//!
//! For speed, mimalloc takes huge pages and keeps what is freed for a second. A join that works in
//! parts then has several times its limit resident. The allocator reads its settings only from the
//! environment, as the process starts.

/// Starts this process again with those settings, unless it has one of them. Returns if it cannot.
#[cfg(unix)]
pub fn restart_lean() {
    use std::os::unix::process::CommandExt;

    const SETTINGS: [(&str, &str); 2] =
        [("MIMALLOC_PURGE_DELAY", "0"), ("MIMALLOC_ALLOW_THP", "0")];
    let is_chosen = SETTINGS
        .iter()
        .any(|(name, _)| std::env::var_os(name).is_some());
    let mut arguments = std::env::args_os();
    if !is_chosen
        && let Ok(program) = std::env::current_exe()
        && let Some(name) = arguments.next()
    {
        let _ = std::process::Command::new(program)
            .arg0(name)
            .args(arguments)
            .envs(SETTINGS)
            .exec();
    }
}

#[cfg(not(unix))]
pub fn restart_lean() {}

//! Passing on the warnings that the library logs.

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Warnings(fn(String));

impl Log for Warnings {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Warn && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            self.0(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

/// Sends each warning to `show` from now on. Only the first call in a process counts.
pub fn on_warning(show: fn(String)) {
    if log::set_logger(Box::leak(Box::new(Warnings(show)))).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

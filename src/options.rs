//! The `qdag.*` settings.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

use crate::simd::{Simd, SimdLevel};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Auto,
    Always,
    Paper,
    Off,
}

const MODES: &[(&str, Mode)] = &[
    ("auto", Mode::Auto),
    ("always", Mode::Always),
    ("paper", Mode::Paper),
    ("off", Mode::Off),
];
const SIMD_LIMITS: &[(&str, SimdLevel)] = &[
    ("auto", SimdLevel::Avx512),
    ("avx512", SimdLevel::Avx512),
    ("avx2", SimdLevel::Avx2),
    ("portable", SimdLevel::Portable),
];
const SWITCH: &[(&str, bool)] = &[("false", false), ("true", true)];

/// The settings `qdag.mode`, `qdag.simd` and `qdag.explain`.
///
/// [`with_qdag`](crate::QdagExt::with_qdag) registers them. Register them yourself to set
/// one before the session exists:
///
/// ```
/// use datafusion::prelude::SessionConfig;
/// use datafusion_qdag::QdagOptions;
///
/// let mut config = SessionConfig::new().with_option_extension(QdagOptions::default());
/// config.options_mut().set("qdag.mode", "always")?;
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[derive(Clone, Debug)]
pub struct QdagOptions {
    pub(crate) mode: Mode,
    simd_limit: SimdLevel,
    pub(crate) explain: bool,
}

impl Default for QdagOptions {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            simd_limit: SimdLevel::Avx512,
            explain: false,
        }
    }
}

impl QdagOptions {
    pub(crate) fn of(options: &ConfigOptions) -> Self {
        options
            .extensions
            .get::<Self>()
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn turned_off(self) -> Self {
        Self {
            mode: Mode::Off,
            ..self
        }
    }

    pub(crate) fn simd(&self) -> Simd {
        Simd::up_to(self.simd_limit)
    }
}

impl ConfigExtension for QdagOptions {
    const PREFIX: &'static str = "qdag";
}

impl ExtensionOptions for QdagOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        fn choose<T: Copy>(choices: &[(&str, T)], key: &str, value: &str) -> Result<T> {
            choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(value))
                .map(|(_, choice)| *choice)
                .ok_or_else(|| {
                    let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
                    config_datafusion_err!(
                        "qdag.{key} must be one of {}, not '{value}'",
                        names.join(", ")
                    )
                })
        }
        match key.strip_prefix("qdag.").unwrap_or(key) {
            key @ "mode" => self.mode = choose(MODES, key, value)?,
            key @ "simd" => self.simd_limit = choose(SIMD_LIMITS, key, value)?,
            key @ "explain" => self.explain = choose(SWITCH, key, value)?,
            key => {
                return config_err!(
                    "there is no setting qdag.{key}; there are qdag.mode, qdag.simd and qdag.explain"
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        fn entry<T: PartialEq>(
            key: &str,
            choices: &[(&str, T)],
            current: &T,
            description: &'static str,
        ) -> ConfigEntry {
            let value = choices
                .iter()
                .find(|(_, choice)| choice == current)
                .map(|(name, _)| (*name).to_owned());
            ConfigEntry {
                key: format!("qdag.{key}"),
                value,
                description,
            }
        }
        vec![
            entry(
                "mode",
                MODES,
                &self.mode,
                "When joins become a QdagJoinExec: auto, always, paper or off",
            ),
            entry(
                "simd",
                SIMD_LIMITS,
                &self.simd_limit,
                "The widest vector instructions to use: auto, avx512, avx2 or portable",
            ),
            entry(
                "explain",
                SWITCH,
                &self.explain,
                "Whether EXPLAIN says why a join was left to DataFusion",
            ),
        ]
    }
}

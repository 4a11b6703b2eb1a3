//! Remembering a publisher's `Retry-After` from one run to the next.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use blindwall_feeds::Source;
use blindwall_lists::ListName;

use crate::config::Config;
use crate::output::warn;
use crate::setup::replace_file;

/// A file with the time before which one feed must not be asked. It exists only during a wait.
pub struct Wait {
    path: PathBuf,
    source: String,
}

impl Wait {
    /// Under systemd the admin's folder is read-only, and the unit's own folder is used.
    pub fn of(config: &Config, list: &ListName, source: &Source) -> Self {
        // As it prints, which is without its secrets.
        let source = source.to_string();
        let name = format!("retry-after-{list}-{}", &blake3::hash(source.as_bytes()).to_hex()[..8]);
        let path = match env::var_os("STATE_DIRECTORY") {
            Some(folder) => PathBuf::from(folder).join(name),
            None => config.path(name.as_ref()),
        };
        Self { path, source }
    }

    /// Asks the feed unless it is too soon, and notes any wait that it then demands.
    pub fn respect<T>(&self, ask: impl FnOnce() -> Result<T, blindwall_feeds::Error>) -> Result<T> {
        if let Some(end) = self.end() {
            if end > SystemTime::now() {
                bail!(
                    "{}: the server asked not to be tried before {}; wait, or delete {}",
                    self.source,
                    humantime::format_rfc3339_seconds(end),
                    self.path.display()
                );
            }
            // If it cannot be deleted, it is only out of date.
            let _ = fs::remove_file(&self.path);
        }
        let result = ask();
        if let Some(wait) = result.as_ref().err().and_then(blindwall_feeds::Error::retry_after) {
            let end = humantime::format_rfc3339_millis(SystemTime::now() + wait);
            if let Err(error) = replace_file(&self.path, &format!("{end}\n")) {
                warn(format_args!("{error:#}; a later run may ask {} too soon", self.source));
            }
        }
        result.with_context(|| self.source.clone())
    }

    /// How much of the wait is left.
    pub fn left(&self) -> Duration {
        self.end().and_then(|end| end.duration_since(SystemTime::now()).ok()).unwrap_or_default()
    }

    fn end(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339(fs::read_to_string(&self.path).ok()?.trim()).ok()
    }
}

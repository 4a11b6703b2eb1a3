//! The file in which a machine keeps the amendments that it has seen, so that it finds the present
//! servers after a restart, and never again takes the retired ones for them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use blindwall_protocol::encode;
use blindwall_protocol::lineage::{Amendments, Lineage};

use crate::config::{ConfigError, read_text_up_to};

/// Its name.
pub const LINEAGE_FILE: &str = "lineage";

const HEADER: &str = "blindwall lineage 1";
const MAX_SIZE: u64 = 32 << 20;

/// Where the packages' services keep theirs, since their own folders are read-only to them.
/// Commands that are run by hand look there too.
const SERVICE_FOLDERS: [&str; 2] = ["/var/lib/blindwall", "/var/lib/blindwall-gateway"];

/// The file's text: a header, then one amendment a line, in hex. It holds no secret.
pub fn lineage_text(lineage: &Lineage) -> String {
    let lines = lineage.amendments().iter().map(|ratified| hex::encode(encode(ratified)) + "\n");
    format!("{HEADER}\n") + &lines.collect::<String>()
}

pub struct LineageFile {
    /// The machine's folder.
    own: PathBuf,
    /// The folder that systemd gives a service to write in.
    state: Option<PathBuf>,
}

impl LineageFile {
    pub fn new(folder: &Path) -> Self {
        let state = std::env::var_os("STATE_DIRECTORY").map(|it| Path::new(&it).join(LINEAGE_FILE));
        Self { own: folder.join(LINEAGE_FILE), state }
    }

    /// The longest that is stored. Only the one in the machine's folder must be of this cluster.
    pub fn read(&self, genesis: Lineage) -> Result<Lineage, ConfigError> {
        let own = match self.own.exists() {
            true => follow(&genesis, &self.own)?,
            false => genesis.clone(),
        };
        // A service's own file is the later one, if the two have parted.
        let stored = self.state.iter().find_map(|path| follow(&genesis, path).ok());
        let own = stored
            .map_or(own.clone(), |stored| stored.following(own.amendments()).unwrap_or(stored));
        let services = SERVICE_FOLDERS.iter().map(|folder| Path::new(folder).join(LINEAGE_FILE));
        Ok(services.fold(own, |lineage, path| follow(&lineage, &path).unwrap_or(lineage)))
    }

    pub fn write(&self, lineage: &Lineage) -> Result<(), ConfigError> {
        let path = self.state.as_ref().unwrap_or(&self.own);
        let fresh = path.with_added_extension(format!("{}.new", std::process::id()));
        let write = || -> io::Result<()> {
            let mut file = File::create(&fresh)?;
            file.write_all(lineage_text(lineage).as_bytes())?;
            file.sync_all()?;
            fs::rename(&fresh, path)
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&fresh);
            ConfigError::new(path, error)
        })
    }
}

fn follow(known: &Lineage, path: &Path) -> Result<Lineage, ConfigError> {
    let text = read_text_up_to(path, MAX_SIZE)?;
    let mut lines = text.trim().lines();
    let is_ours = lines.next().map(str::trim) == Some(HEADER);
    let amendments: Option<Amendments> =
        lines.map(|line| borsh::from_slice(&hex::decode(line.trim()).ok()?).ok()).collect();
    let lineage = amendments.filter(|_| is_ours).and_then(|it| known.following(&it).ok());
    lineage.ok_or_else(|| {
        ConfigError::new(path, "is damaged, or from another cluster or a later release; copy it from another machine of this cluster")
    })
}

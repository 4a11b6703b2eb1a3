//! `keygen`, which all three programs have, so that a key can be made where it is used.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use blindwall_mpc::Csprng;
use blindwall_protocol::identity::{Identity, PublicKey};

use crate::config::{ConfigError, read_text};

/// The name of a machine's secret key in its folder.
pub const KEY_FILE: &str = "identity.key";

/// Makes a key in `folder`, and gives its public half. A key that is already there is kept, so
/// that the command can be run again to see it.
pub fn keygen(folder: &Path) -> Result<PublicKey, ConfigError> {
    let path = folder.join(KEY_FILE);
    if path.exists() {
        let identity = read_identity(&path)?;
        eprintln!(
            "note: {} exists, and was kept; for a new key, move it away first",
            path.display()
        );
        return Ok(identity.public_key());
    }
    let identity = Identity::generate(&mut Csprng::from_os());
    let write = || -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(identity.to_pem().as_bytes())?;
        file.sync_all()?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| {
        ConfigError::new(&path, format!("{error}; name a folder that you may write to"))
    })?;
    Ok(identity.public_key())
}

/// Reads a machine's secret key.
pub fn read_identity(path: &Path) -> Result<Identity, ConfigError> {
    if !path.exists() {
        return Err(ConfigError::new(
            path,
            "is missing; put the key that `keygen` made for this machine there, or copy its folder again",
        ));
    }
    Identity::from_pem(&read_text(path)?).ok_or_else(|| {
        ConfigError::new(path, "is not an Ed25519 key in PEM; copy this machine's folder again")
    })
}

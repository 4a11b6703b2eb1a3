//! Making machines: their keys, certificates and folders.

mod authority;
mod folder;

pub use self::authority::{Authority, CERTIFICATE_DAYS};
pub use self::folder::{Folder, Machine, program, replace_file};

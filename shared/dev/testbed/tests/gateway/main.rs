//! Real packets through a real gateway.

mod failures;
mod neighbours;
mod packets;
mod settings;
mod site;
mod startup;
mod updates;

//! Real packets through a real gateway.

mod boot;
mod bridges;
mod budget;
mod failures;
mod interfaces;
mod membership;
mod neighbours;
mod packets;
mod reports;
mod rewiring;
mod routing;
mod servers;
mod settings;
mod site;
mod standby;
mod startup;
mod support;
mod updates;
mod vaults;

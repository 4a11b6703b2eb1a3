//! Serving gateways and admins.

mod admin;
mod connection;
mod lookup;
mod quota;

pub use self::admin::AdminService;
pub use self::connection::{Clients, serve};
pub use self::lookup::LookupService;
pub use self::quota::Quotas;

//! What the three programs share: messages, identities, configuration and the lookup client.

pub mod commit;

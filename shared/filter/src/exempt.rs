//! The networks that a gateway leaves alone unless it is told otherwise.

/// Each network, after what it is. Real feeds list these as bogons, and obeying them would cut a
/// gateway off from its own LAN, router and servers.
pub const DEFAULT_EXEMPT: &[(&str, &str)] = &[
    ("private", "10.0.0.0/8"),
    ("private", "172.16.0.0/12"),
    ("private", "192.168.0.0/16"),
    ("private", "fc00::/7"),
    ("loopback", "127.0.0.0/8"),
    ("loopback", "::1/128"),
    ("link-local", "169.254.0.0/16"),
    ("link-local", "fe80::/10"),
    ("multicast", "224.0.0.0/4"),
    ("multicast", "ff00::/8"),
    ("broadcast", "255.255.255.255/32"),
];

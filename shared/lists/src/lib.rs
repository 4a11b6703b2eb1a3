//! Reads blocklists as they are published.

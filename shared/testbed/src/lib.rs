//! Namespaces, clusters and traffic for tests, the demo and benchmarks.

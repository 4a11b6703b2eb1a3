//! Whole clusters, simulated. Times are read from the virtual clock.

mod app;
mod chaos;
mod disk;
mod liars;
mod liveness;
mod world;

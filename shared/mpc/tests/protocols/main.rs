//! The library from outside: every party runs in memory, against plain arithmetic.

mod arithmetic;
mod channels;
mod choosing;
mod comparisons;
mod costs;
mod decoding;
mod liars;
mod privacy;
mod release_1;
mod repair;
mod support;

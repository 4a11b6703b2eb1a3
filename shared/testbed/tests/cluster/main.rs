//! Drives the real binaries through their command lines, against a plain model of the rules.

mod testbed;

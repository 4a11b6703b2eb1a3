//! The general rules by which every format understands names, words and values.

pub mod cell;
pub mod indicator;
pub mod names;
pub mod record;
pub mod sizes;
pub mod words;

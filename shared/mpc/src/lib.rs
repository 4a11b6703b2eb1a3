//! Secret sharing, decoding, multiplication and comparison.

//! The crate's only `unsafe`: choosing vector instructions, and viewing bytes as field elements.

#![allow(unsafe_code)]

use crate::Fp;

/// Runs `kernel` compiled for the widest vectors that this processor has.
///
/// Mark the closure `#[inline(always)]`: only inlined code takes on the wider instructions.
#[inline(always)]
pub(crate) fn vectorised<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512bw,avx512vl")]
        fn avx512<R>(kernel: impl FnOnce() -> R) -> R {
            kernel()
        }

        #[target_feature(enable = "avx2")]
        fn avx2<R>(kernel: impl FnOnce() -> R) -> R {
            kernel()
        }

        if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vl") {
            // SAFETY: the processor has both features, as just checked.
            return unsafe { avx512(kernel) };
        }
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the feature, as just checked.
            return unsafe { avx2(kernel) };
        }
    }
    kernel()
}

/// Views bytes as elements. The caller checks their range, on which only arithmetic depends.
pub(crate) fn as_elements<const P: u8>(bytes: &[u8]) -> &[Fp<P>] {
    // SAFETY: `Fp` is a transparent `u8`, so layout and validity match, and the lifetime is kept.
    unsafe { std::slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len()) }
}

pub(crate) fn as_bytes<const P: u8>(elements: &[Fp<P>]) -> &[u8] {
    // SAFETY: `Fp` is a transparent `u8`, so layout and validity match, and the lifetime is kept.
    unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), elements.len()) }
}

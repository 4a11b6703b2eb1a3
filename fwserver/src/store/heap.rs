//! The one call to the allocator.

/// Gives freed memory back to the system. glibc would keep a dropped history's many small blocks.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "libc has no safe wrapper for it"))]
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes no pointer, locks each arena, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

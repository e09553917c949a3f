//! Compiles mimalloc without its large pages, which its crate has no feature for.
//!
//! With them, each thread keeps 4 MB for every size of block from 84 to 512 KB, which are the sizes of a batch's columns. That
//! comes to 3 GB for 64 workers. Without them, such blocks come from memory that all threads share.

use std::path::PathBuf;

fn main() {
    let include = PathBuf::from(std::env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys tells it"));
    cc::Build::new()
        .file(include.join("../src/static.c"))
        .include(include)
        // Otherwise it would get this package's low level.
        .opt_level(3)
        .define("MI_ENABLE_LARGE_PAGES", "0")
        .define("MI_DEBUG", "0")
        .define("NDEBUG", None)
        .flag_if_supported("-ftls-model=initial-exec")
        .warnings(false)
        .compile("evenkeel_mimalloc");
    println!("cargo::rerun-if-changed=build.rs");
}

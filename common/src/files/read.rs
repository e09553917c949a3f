//! Reading byte ranges. A worker reads only what is in the page cache, so that it never waits for a disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;

/// The range, however long reading it takes.
pub fn waiting(file: &File, range: &Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
}

/// The range, unless reading it might take a while.
#[cfg(target_os = "linux")]
pub fn if_cached(file: &File, range: &Range<u64>) -> Option<Bytes> {
    use std::os::fd::AsRawFd;

    let length = (range.end - range.start) as usize;
    let mut bytes = Vec::<u8>::with_capacity(length);
    let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
    // SAFETY: the kernel writes at most `length` bytes into the vector's capacity, and tells how many.
    unsafe {
        let read = libc::preadv2(file.as_raw_fd(), &room, 1, range.start as libc::off_t, libc::RWF_NOWAIT);
        bytes.set_len(usize::try_from(read).ok()?);
    }
    (bytes.len() == length).then(|| bytes.into())
}

/// Only Linux tells what is in its cache.
#[cfg(not(target_os = "linux"))]
pub fn if_cached(_: &File, _: &Range<u64>) -> Option<Bytes> {
    None
}

//! A seeded mutation fuzzer, for the tests of the parsers that read what others wrote.
//!
//! A test tries a fixed number of inputs. With `EVENKEEL_FUZZ_SECONDS`, it goes on for that long.
#![expect(clippy::disallowed_methods, reason = "it is only for tests")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// A batch of the most rows that one may have takes 256 MB a column.
const ALLOCATION_BYTES_MAX: usize = 300 << 20;
const TELLING: [&[u8]; 14] = [
    b"\0",
    b"\xff",
    b"\xff\xff\xff\x7f",
    b"\xfc\xff\xff\xff\xff",
    b"\xfd",
    b"\"",
    b",",
    b";",
    b"\n",
    b"\r",
    b"-",
    b"9999999999",
    b"\xc3",
    b"\\",
];

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

/// An allocator that notes each thread's largest request. A test binary that fuzzes makes it its own.
pub struct BoundedAllocator;

// SAFETY: every call goes to the system's allocator as it is.
unsafe impl GlobalAlloc for BoundedAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Has `parse` read damaged copies of `seeds`. It says whether it took one. It must neither panic nor ask for much memory.
pub fn run(inputs: u64, seeds: &[Vec<u8>], parse: impl Fn(&[u8]) -> bool) {
    assert!(seeds.iter().all(|seed| parse(seed)), "a seed is refused");
    let seconds = std::env::var("EVENKEEL_FUZZ_SECONDS").ok().and_then(|seconds| seconds.parse().ok());
    let (began, mut taken, mut tried) = (Instant::now(), 0, 0);
    while tried < inputs || seconds.is_some_and(|seconds| began.elapsed().as_secs() < seconds) {
        let input = damaged(seeds, &mut SmallRng::seed_from_u64(tried));
        LARGEST.set(0);
        let outcome = crate::catch_panic(|| Ok(parse(&input)));
        let (largest, shown) = (LARGEST.get(), || input[..input.len().min(600)].escape_ascii());
        assert!(largest <= ALLOCATION_BYTES_MAX, "input {tried} asks for {largest} bytes: {}", shown());
        taken += u64::from(outcome.unwrap_or_else(|panic| panic!("input {tried}: {panic}: {}", shown())));
        tried += 1;
    }
    println!("{taken} of {tried} inputs were taken");
    assert!(0 < taken && taken < tried);
}

fn damaged(seeds: &[Vec<u8>], random: &mut SmallRng) -> Vec<u8> {
    let mut input = seeds.choose(random).cloned().unwrap_or_default();
    for _ in 0..1 << random.random_range(0..4) {
        let start = random.random_range(0..=input.len());
        let other = seeds.choose(random).map_or(&[][..], |other| &other[random.random_range(0..other.len())..]);
        let new = match random.random_range(0..6) {
            0 => Vec::new(),
            1 => vec![random.random()],
            2 => vec![input.get(start).unwrap_or(&0) ^ 1 << random.random_range(0..8)],
            3 => other[..other.len().min(random.random_range(1..24))].to_vec(),
            _ => TELLING.choose(random).map(|bytes| bytes.to_vec()).unwrap_or_default(),
        };
        // Mostly in place, since a binary format seldom survives a shift.
        let replaced = if random.random_bool(0.7) { new.len() } else { random.random_range(0..4) };
        input.splice(start..input.len().min(start + replaced), new);
    }
    input
}

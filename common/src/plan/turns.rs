//! Weighted round robin.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Positions in `weights`, which are positive. However many are taken, each has come up about as often as its share.
pub fn by_weight(weights: Vec<f64>) -> impl Iterator<Item = usize> {
    // The bits of positive floats are in the same order as the floats.
    let turn = |at: usize, weight: f64, had: u64| Reverse((((had as f64 + 0.5) / weight).to_bits(), at, had));
    let mut next = BinaryHeap::from_iter(weights.iter().enumerate().map(|(at, weight)| turn(at, *weight, 0)));
    std::iter::from_fn(move || {
        let Reverse((_, at, had)) = next.pop()?;
        next.push(turn(at, weights[at], had + 1));
        Some(at)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_spread_out_and_in_proportion() {
        assert_eq!(Vec::from_iter(by_weight(vec![2.0; 3]).take(7)), [0, 1, 2, 0, 1, 2, 0]);
        assert_eq!(Vec::from_iter(by_weight(vec![1.0, 0.25]).take(10)), [0, 0, 1, 0, 0, 0, 0, 1, 0, 0]);
    }
}

//! What follows from the nodes' measured speeds.

/// A node that is nearer than this to the usual speed counts as having it, since the measure is rough.
const SLOW: f64 = 0.55;
/// A node that is slower than this adds less than it costs: every operator's end and every replicated build waits for it.
pub const STRAGGLER: f64 = 0.4;
/// A running query goes on without a node that is this slow, if the others are waiting for it.
pub const NEARLY_STOPPED: f64 = 0.2;
const LEAST: f64 = 0.1;

/// Each speed as a share of the median. It is 1 for any node that is not clearly slow, or has not been measured.
pub fn relative(speeds: &[Option<f64>]) -> Vec<f64> {
    let mut known = Vec::from_iter(speeds.iter().flatten());
    known.sort_by(|a, b| a.total_cmp(b));
    let share = |speed: &Option<f64>| speed.map(|speed| speed / known[known.len() / 2]).filter(|share| *share < SLOW);
    speeds.iter().map(|speed| share(speed).map_or(1.0, |share| share.max(LEAST))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clearly_slow_node_counts_as_slow() {
        let speeds = [Some(0.8), Some(0.2), None, Some(0.6), Some(1.0), Some(0.0), Some(0.9)];
        assert_eq!(relative(&speeds), [1.0, 0.25, 1.0, 1.0, 1.0, 0.1, 1.0]);
        assert_eq!(relative(&[None, Some(0.0)]), [1.0, 1.0]);
    }
}

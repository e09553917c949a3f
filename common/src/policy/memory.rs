//! Dividing memory among hash joins, after chapter 4 of Hong's XPRS thesis (1992).

/// A join's input.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    /// Its rows.
    pub rows: f64,
    /// Its size in all.
    pub bytes: f64,
}

/// What spilling costs, in any one unit of time.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// To write or read a byte.
    pub io: f64,
    /// To hash a row and move it.
    pub row: f64,
}

impl Costs {
    /// Rough nanoseconds on today's machines. Only their proportion matters.
    pub const USUAL: Self = Self { io: 0.7, row: 8.0 };
}

/// Definition 4.1: the time that one more byte of memory saves a join, less the part that is the same for every join.
pub fn coefficient(build: Input, probe: Input, costs: Costs) -> f64 {
    (2.0 * probe.bytes * costs.io + (build.rows + probe.rows) * costs.row) / build.bytes.max(1.0)
}

/// The least memory with which a table of `bytes` is joined in two passes.
pub fn least(bytes: usize, page_bytes: usize) -> usize {
    ((bytes as f64 * page_bytes as f64).sqrt() as usize).min(bytes)
}

/// What one operator asks for.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// With less, it is very slow.
    pub least: usize,
    /// With this, it does not spill.
    pub most: usize,
    /// Its [`coefficient`].
    pub coefficient: f64,
}

/// Theorem 4.1, for any number of joins: each gets its least, and the rest goes to the largest coefficient first. Equal
/// coefficients share alike. If even the least is too much, all get the same part of it.
pub fn divide(memory: usize, demands: &[Demand]) -> Vec<usize> {
    let scale = (memory as f64 / demands.iter().map(|demand| demand.least as f64).sum::<f64>().max(1.0)).min(1.0);
    let mut grants: Vec<usize> = demands.iter().map(|demand| (demand.least as f64 * scale) as usize).collect();
    let mut left = memory.saturating_sub(grants.iter().sum());
    let lack = |at: usize, grants: &[usize]| demands[at].most.saturating_sub(grants[at]);
    let mut order = Vec::from_iter(0..demands.len());
    order.sort_by(|a, b| {
        let by_coefficient = demands[*b].coefficient.total_cmp(&demands[*a].coefficient);
        by_coefficient.then(lack(*a, &grants).cmp(&lack(*b, &grants)))
    });
    for equals in order.chunk_by(|a, b| demands[*a].coefficient == demands[*b].coefficient) {
        for (served, at) in equals.iter().enumerate() {
            let more = lack(*at, &grants).min(left / (equals.len() - served));
            (grants[*at], left) = (grants[*at] + more, left - more);
        }
    }
    grants
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(pages: usize, coefficient: f64) -> Demand {
        Demand { least: least(pages, 1), most: pages, coefficient }
    }

    #[test]
    fn the_coefficient_is_that_of_definition_4_1() {
        // (2 × 1,000 × 30 + (4,000 + 40,000) × 0.029) / 100
        let (build, probe) = (Input { rows: 4e3, bytes: 100.0 }, Input { rows: 4e4, bytes: 1000.0 });
        assert!((coefficient(build, probe, Costs { io: 30.0, row: 0.029 }) - 612.76).abs() < 1e-9);
    }

    #[test]
    fn two_joins_get_what_theorem_4_1_says() {
        // The second gets max(M − maxM(J1), minM(J2)): max(500 − 400, 30), and then max(200 − 400, 30).
        assert_eq!(divide(500, &[join(400, 9.0), join(900, 2.0)]), [400, 100]);
        assert_eq!(divide(200, &[join(400, 9.0), join(900, 2.0)]), [170, 30]);
        assert_eq!(divide(500, &[join(400, 2.0), join(900, 9.0)]), [20, 480]);
        assert_eq!(divide(5000, &[join(400, 2.0), join(900, 9.0)]), [400, 900]);
    }

    #[test]
    fn equals_share_alike_and_nothing_is_overdrawn() {
        assert_eq!(divide(1000, &[join(900, 1.0), join(100, 1.0), join(900, 1.0)]), [450, 100, 450]);
        assert_eq!(divide(25, &[join(400, 9.0), join(900, 2.0)]), [10, 15]);
    }
}

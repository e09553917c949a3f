//! Finding each row's frame among the entries.

use std::ops::Range;

use arrow::array::UInt32Array;
use evenkeel_common::Result;
use evenkeel_common::expr::functions::markers::Exclusion;
use evenkeel_common::plan::window::{Bound, Frame, Offset, Units};

use super::axis::Axis;
use super::entries::Entries;

/// Frames as ranges of entries. EXCLUDE cuts each in three parts, and otherwise there is one.
pub struct Frames {
    /// By part, a range for each frame.
    pub parts: Vec<Vec<Range<usize>>>,
    /// Each own row's frame, if neighbours share some.
    pub of_rows: Option<UInt32Array>,
}

impl Frames {
    pub fn new(spec: &Frame, entries: &Entries) -> Result<Self> {
        let [starts, ends] =
            [edges(spec.start, spec.units, false, entries)?, edges(spec.end, spec.units, true, entries)?];
        let mut whole = Vec::from_iter(starts.into_iter().zip(ends).map(|(start, end)| start..end.max(start)));
        if spec.exclusion == Exclusion::NoOthers {
            let is_repeated = whole.windows(2).filter(|pair| pair[0] == pair[1]).count() > whole.len() / 4;
            let of_rows = is_repeated.then(|| {
                let runs = whole.chunk_by(|a, b| a == b).zip(0..);
                let numbers = Vec::<u32>::from_iter(runs.flat_map(|(run, number)| run.iter().map(move |_| number)));
                whole.dedup();
                numbers.into()
            });
            return Ok(Self { parts: vec![whole], of_rows });
        }
        let units = if spec.exclusion == Exclusion::CurrentRow { Units::Rows } else { Units::Groups };
        let left_out =
            edges(Bound::Current, units, false, entries)?.into_iter().zip(edges(Bound::Current, units, true, entries)?);
        let mut parts = vec![Vec::new(); 3];
        for ((row, Range { start, end }), (from, to)) in entries.own.clone().zip(whole).zip(left_out) {
            let put_back = row..row + usize::from(spec.exclusion == Exclusion::Ties);
            for (ranges, part) in parts.iter_mut().zip([start..from, put_back, to..end]) {
                let first = part.start.clamp(start, end);
                ranges.push(first..part.end.clamp(first, end));
            }
        }
        Ok(Self { parts, of_rows: None })
    }

    pub fn len(&self) -> usize {
        self.parts[0].len()
    }

    /// The parts of one frame, in order.
    pub fn get(&self, frame: usize) -> impl DoubleEndedIterator<Item = Range<usize>> {
        self.parts.iter().map(move |ranges| ranges[frame].clone())
    }
}

/// For each own row, the first entry of its frame, or the one after the last.
fn edges(bound: Bound, units: Units, is_end: bool, entries: &Entries) -> Result<Vec<usize>> {
    let groups = match (bound, units) {
        (Bound::Offset(offset), _) => return offset_edges(offset, units, is_end, entries),
        (Bound::Current, Units::Rows) => return Ok(entries.own.clone().map(|row| row + usize::from(is_end)).collect()),
        (Bound::Current, _) => entries.peer_groups()?,
        (Bound::Unbounded, _) => &entries.partitions,
    };
    let mut edges = Vec::with_capacity(entries.own.len());
    for group in groups {
        edges.resize(edges.len() + entries.own_of(group).len(), if is_end { group.end } else { group.start });
    }
    Ok(edges)
}

fn offset_edges(offset: Offset, units: Units, is_end: bool, entries: &Entries) -> Result<Vec<usize>> {
    let of_counts = |counts: Vec<u64>| (Axis::of_counts(), Vec::from_iter(counts.into_iter().map(i128::from)));
    let (axis, coordinates) = match (units, entries.keys.last().zip(entries.order.keys.last())) {
        (Units::Range, Some((values, key))) => Axis::of_values(values, key)?,
        (Units::Rows, _) => of_counts(entries.positions()),
        _ => of_counts(entries.group_numbers()?),
    };
    let mut edges = Vec::with_capacity(entries.own.len());
    for partition in &entries.partitions {
        let mut edge = partition.start;
        for row in entries.own_of(partition) {
            let target = axis.shifted(coordinates[row], offset);
            let is_before = |entry: usize| coordinates[entry] < target || (is_end && coordinates[entry] == target);
            while edge < partition.end && is_before(edge) {
                edge += 1;
            }
            // Adding months can go back.
            while edge > partition.start && !is_before(edge - 1) {
                edge -= 1;
            }
            edges.push(edge);
        }
    }
    Ok(edges)
}

//! Whether a row has the names of the columns under it, or values like theirs.

use super::Guess;

pub type RowCells = [Vec<u8>];

/// What a row looks like.
#[derive(Clone, Copy, PartialEq)]
pub enum Looks {
    Names,
    Values,
    /// It is all text, and so is all that is under it.
    Either,
}

pub fn looks(row: &RowCells, below: &[&RowCells]) -> Looks {
    let filled = row.iter().enumerate().map(|(at, cell)| (at, cell.trim_ascii())).filter(|(_, cell)| !cell.is_empty());
    if filled.clone().all(|(_, cell)| Guess::of(cell).is_typed()) {
        return Looks::Values;
    }
    let (mut typed, mut has_a_text_value) = (Vec::new(), false);
    for (at, cell) in filled {
        let column = below.iter().filter_map(|row| Some(row.get(at)?.trim_ascii())).filter(|cell| !cell.is_empty());
        let (column, mut guess) = (Vec::from_iter(column), Guess::default());
        column.iter().for_each(|cell| guess.add(cell));
        let was_typed = guess.is_typed();
        guess.add(cell);
        match (was_typed, guess.is_typed()) {
            (true, false) => return Looks::Names,
            (_, true) => typed.push(cell),
            (false, false) => has_a_text_value |= is_like(cell, &column),
        }
    }
    match typed[..] {
        [] if !has_a_text_value => Looks::Either,
        [_, _, ..] if are_years(&typed) => Looks::Names,
        _ => Looks::Values,
    }
}

/// A report often has a column for each year.
fn are_years(cells: &[&[u8]]) -> bool {
    let is_year =
        |cell: &&[u8]| matches!(cell, [b'1', b'9', b'0'..=b'9', b'0'..=b'9'] | [b'2', b'0', b'0'..=b'9', b'0'..=b'9']);
    cells.iter().all(is_year) && (cells.is_sorted_by(|a, b| a < b) || cells.is_sorted_by(|a, b| a > b))
}

/// Whether text recurs in its column, or is a code or an address of the same form as all the others.
fn is_like(cell: &[u8], column: &[&[u8]]) -> bool {
    let form =
        |cell: &[u8]| Vec::from_iter(cell.iter().map(|byte| if byte.is_ascii_alphanumeric() { b'x' } else { *byte }));
    let is_code = |cell: &[u8]| cell.iter().filter(|byte| byte.is_ascii_digit()).count() >= 3;
    let is_address = |cell: &[u8]| cell.contains(&b'.') && (cell.contains(&b'@') || cell.starts_with(b"http"));
    let all =
        |holds: &dyn Fn(&[u8]) -> bool| !column.is_empty() && holds(cell) && column.iter().all(|other| holds(other));
    column.iter().filter(|other| **other == cell).count() >= 2
        || all(&|other| is_code(other) && form(other) == form(cell))
        || all(&is_address)
}

//! What reading a piece of a text file through finds out about its columns.

use arrow::datatypes::DataType;

use super::guess::Guess;
use super::json_types;

#[derive(Clone, Debug)]
pub struct SniffedColumn {
    pub name: String,
    pub guess: Guess,
    /// What holds its values, if it is from JSON.
    pub json_type: DataType,
}

impl Default for SniffedColumn {
    fn default() -> Self {
        Self { name: String::new(), guess: Guess::default(), json_type: DataType::Null }
    }
}

impl SniffedColumn {
    /// Takes in what another file shows of it. Types that clash are reported when the table's columns are matched.
    pub fn merge(&mut self, other: &Self) {
        self.guess.merge(&other.guess);
        if let Some(wider) = json_types::wider(&self.json_type, &other.json_type) {
            self.json_type = wider;
        }
    }
}

/// What one piece holds.
pub(super) struct Findings {
    pub rows: u64,
    pub columns: Vec<SniffedColumn>,
}

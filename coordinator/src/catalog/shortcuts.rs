//! Ways to open a table sooner. Each may turn out wrong for a statement, which is then bound again without it.

/// The shortcuts that a statement may take, or those that it has taken.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Shortcuts {
    /// A table in an object store is taken to have the files that it had last time, while it is listed again.
    pub recall: bool,
    /// The types of a large CSV file are presumed from its first rows.
    pub presume: bool,
    /// The columns of a table with very many partitions are told from a few of them.
    pub outline: bool,
}

impl Shortcuts {
    /// Without the least reliable of those that were `taken`.
    pub fn without_one_of(self, taken: Self) -> Self {
        match taken {
            Self { recall: true, .. } => Self { recall: false, ..self },
            Self { presume: true, .. } => Self { presume: false, ..self },
            _ => Self::default(),
        }
    }
}

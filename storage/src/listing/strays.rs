//! Files that lie among a table's, and hold none of its rows.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use evenkeel_common::expr::folded;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result};

use crate::formats::FileMetadata;
use crate::formats::kind::{self, FileKind, name_and_kind};
use crate::io::Compression;

/// Names that files of any format are given when they describe the data beside them.
const DESCRIPTIONS: [&str; 10] = [
    "readme",
    "license",
    "licence",
    "notice",
    "changelog",
    "schema",
    "manifest",
    "metadata",
    "dataset_info",
    "datapackage",
];

/// The suffix that tells a file's format.
fn suffix(path: &Path) -> String {
    kind::suffix(&Compression::strip(path).0)
}

/// Leaves out files such as `README.txt` and `schema.json`, unless the table's other files have their suffix too.
pub fn pass_over_descriptions(files: &mut Vec<(PathBuf, FileVersion)>) {
    let is_description = |path: &Path| {
        let (name, kind) = name_and_kind(path);
        DESCRIPTIONS.contains(&folded(&name).as_str()) && !matches!(kind, Some(FileKind::Parquet | FileKind::Arrow))
    };
    let mut suffixes =
        Vec::from_iter(files.iter().filter(|(path, _)| !is_description(path)).map(|(path, _)| suffix(path)));
    suffixes.dedup();
    let is_data = |path: &Path| suffixes.contains(&suffix(path)) && folded(&name_and_kind(path).0) != "readme";
    files.retain(|(path, _)| suffixes.is_empty() || !is_description(path) || is_data(path));
}

/// Refuses a text file whose columns show that it is no part of the table.
///
/// Beside Parquet or Arrow files, it may have only their columns, and text only where they have. Beside text files of
/// another suffix, it must share a column with the largest.
pub fn refuse<'a>(files: impl Iterator<Item = &'a FileMetadata> + Clone) -> Result<()> {
    let sniffed_files = files.clone().filter_map(|file| Some((file, file.sniffed()?)));
    let Some((largest, of_largest)) = sniffed_files.clone().max_by_key(|(file, _)| file.version.bytes) else {
        return Ok(());
    };
    let fields = files.filter_map(FileMetadata::schema).flat_map(|schema| schema.fields());
    let holds_text = HashMap::<_, _>::from_iter(fields.map(|it| (folded(it.name()), !it.data_type().is_numeric())));
    for (file, sniffed) in sniffed_files.filter(|(_, sniffed)| !sniffed.columns.is_empty()) {
        let (mut columns, other) = (sniffed.columns.iter(), &largest.path);
        let (belongs, others) = if holds_text.is_empty() {
            let is_shared = |name: String| of_largest.columns.iter().any(|other| folded(&other.name) == name);
            let belongs = suffix(&file.path) == suffix(other) || columns.any(|it| is_shared(folded(&it.name)));
            (belongs, other.display().to_string())
        } else {
            let fits =
                columns.all(|it| holds_text.get(&folded(&it.name)).is_some_and(|may| *may || !it.guess.is_text()));
            (fits, "the Parquet or Arrow files beside it".to_owned())
        };
        if !belongs {
            let advice = "move it, or choose the table's files by a pattern such as *.parquet";
            return Err(Error::file(&file.path, format!("its columns are not those of {others}; {advice}")));
        }
    }
    Ok(())
}

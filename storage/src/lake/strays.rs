//! Refusing to read a lake table's files as plain ones. Its folders also hold rows that were deleted or overwritten, and only its log tells which.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use evenkeel_common::{Error, Result};

use crate::io::{Storage, is_url};
use crate::listing::Listing;

/// The formats that keep a log in a folder beside their data.
const LOGS: [(&str, &str); 2] = [("_delta_log", "Delta Lake"), (".hoodie", "Hudi")];

/// Refuses what was listed under `base`, if it is a lake table's.
pub fn refuse(storage: &Storage, base: &Path, Listing { files, keys, .. }: &Listing) -> Result<()> {
    // A file that is named by itself is read as a file, wherever it is.
    let files = files.iter().map(|(path, _)| path).filter(|path| *path != base);
    let is_partition = |folder: &&Path| name(folder).contains('=');
    let top = base.ancestors().find(|folder| !is_partition(folder)).unwrap_or(base);
    let has_entry = |folder: PathBuf, suffix: &str| {
        let is_wanted = |path: &Path| name(path).ends_with(suffix);
        match is_url(base) && folder.starts_with(base) {
            true => keys.range(folder.clone()..).take_while(|key| key.starts_with(&folder)).any(|key| is_wanted(key)),
            false => storage.entries(&folder).is_ok_and(|entries| entries.iter().any(|(path, _)| is_wanted(path))),
        }
    };
    let refusal = |folder: &Path, format: &str| {
        let why = "only its log tells which of its files hold current rows";
        let what = match format {
            "Delta Lake" | "Iceberg" => "so name this folder itself",
            _ => "which evenkeel does not read",
        };
        Err(Error::file(folder, format!("it is a table in the {format} format, {what}: {why}")))
    };
    let mut folders = BTreeSet::new();
    for file in files {
        if name(file).starts_with("ducklake-") {
            return refusal(file.parent().unwrap_or(file), "DuckLake");
        }
        _ = file.ancestors().skip(1).take_while(|folder| folder.starts_with(top)).all(|folder| folders.insert(folder));
    }
    for folder in folders {
        if let Some((_, format)) = LOGS.iter().find(|(log, _)| has_entry(folder.join(log), "")) {
            return refusal(folder, format);
        }
        if let Some(table) = folder.parent().filter(|_| ["data", "metadata"].contains(&name(folder)))
            && has_entry(table.join("metadata"), ".metadata.json")
        {
            return refusal(table, "Iceberg");
        }
    }
    Ok(())
}

fn name(path: &Path) -> &str {
    path.file_name().and_then(OsStr::to_str).unwrap_or_default()
}

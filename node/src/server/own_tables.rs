//! Telling the coordinator what is on this node's own disk.

use std::hash::{DefaultHasher, Hash, Hasher};

use evenkeel_common::{Error, Result};
use evenkeel_protocol::messages::{Question, Reply};
use evenkeel_storage::table::{DataFile, Folder};

pub fn reply(folder: Option<&Folder>, question: Question) -> Result<Reply> {
    let folder = folder.ok_or_else(|| Error::invalid("its own cluster file does not list it in data.owners"))?;
    let Question::Files { table, known } = question else {
        return Ok(Reply::Tables(folder.tables()?.into_iter().map(|(name, _)| name).collect()));
    };
    // A part that is not there may be a disk that is not mounted, so it is not taken to be empty.
    let absent =
        || Error::invalid("it has no such folder; if it is meant to hold no rows of the table, give it an empty one");
    let files = folder.source(&table, &folder.tables()?)?.ok_or_else(absent)?.files()?;
    let mut digest = DefaultHasher::new();
    files.iter().for_each(|file| (&file.path, file.version).hash(&mut digest));
    Ok(if known == Some(digest.finish()) {
        Reply::Unchanged
    } else {
        Reply::Files(digest.finish(), DataFile::describe(&files))
    })
}

//! The one error type. Its text is written for the person who ran the statement.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use arrow::error::ArrowError;
use datafusion_common::DataFusionError;
use serde::{Deserialize, Serialize};

/// A result whose error is evenkeel's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a statement or a command failed.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// The statement, a setting or a value in the data is at fault.
    #[error("{0}")]
    Invalid(String),
    /// A file could not be read or written.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A file is no longer the version that a statement was planned for.
    #[error("{}: it has changed since the statement began", .0.display())]
    Changed(PathBuf),
    /// A process or a link between processes failed.
    #[error("{0}")]
    Cluster(String),
    /// A fault in evenkeel itself.
    #[error("internal error: {0}")]
    Internal(String),
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(message: impl Display) -> Self {
        Self::Invalid(message.to_string())
    }

    /// An [`Error::File`].
    pub fn file(path: &Path, cause: impl Display) -> Self {
        Self::File { path: path.to_owned(), cause: cause.to_string() }
    }

    /// The same fault, as one in the file at `path` unless it names a file already.
    pub fn in_file(self, path: &Path) -> Self {
        if let Self::File { .. } | Self::Changed(_) = self { self } else { Self::file(path, self) }
    }

    /// An [`Error::Cluster`].
    pub fn cluster(message: impl Display) -> Self {
        Self::Cluster(message.to_string())
    }

    /// An [`Error::Internal`].
    pub fn internal(message: impl Display) -> Self {
        Self::Internal(message.to_string())
    }

    /// Arrow and DataFusion say in many ways that a value does not fit its type. Each is made to say "overflow".
    fn from_library(message: impl Display) -> Self {
        const WORDINGS: [&str; 5] = [
            "Can't cast value",
            "too large to store",
            "too small to store",
            "out of range",
            "exceeds the representable",
        ];
        let message = message.to_string();
        let is_unnamed = WORDINGS.iter().any(|words| message.contains(words)) && !message.contains("overflow");
        Self::Invalid(if is_unnamed { format!("overflow: {message}") } else { message })
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        // The outer layers name optimizer rules, which tell a user nothing.
        match error.find_root() {
            DataFusionError::External(cause) => cause.downcast_ref().cloned().unwrap_or_else(|| Self::invalid(cause)),
            DataFusionError::ArrowError(cause, _) => Self::from_library(cause),
            DataFusionError::SQL(cause, _) => Self::invalid(cause),
            root => Self::from_library(root.message()),
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::from_library(error)
    }
}

/// Runs `work`, and turns a panic into an error, so that it ends one statement and not the process.
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::internal(text.unwrap_or("panic")))
    })
}

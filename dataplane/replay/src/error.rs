//! Why a replay gives no report.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the capture {path:?}: {cause}; check the path and its permissions")]
    Read { path: PathBuf, cause: io::Error },
    #[error("{path:?} is not a capture that can be replayed: {cause}; {cure}")]
    NotACapture { path: PathBuf, cause: String, cure: &'static str },
    #[error("cannot write {path:?}: {cause}; give --write a writable path with room for the capture")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path:?} is the capture being replayed, and writing would destroy it; give --write another path")]
    WouldOverwrite { path: PathBuf },
    #[error("{0}")]
    Engine(String),
}

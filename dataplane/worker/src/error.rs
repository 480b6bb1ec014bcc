/// Why the dataplane cannot start or take a policy: the place, the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// A fault in `key` of the `[dataplane]` table.
    pub(crate) fn setting(key: &str, problem: impl std::fmt::Display) -> Self {
        Self(format!("dataplane.{key}: {problem}"))
    }
}

impl From<ratewall_engine::Error> for Error {
    fn from(error: ratewall_engine::Error) -> Self {
        Self(error.to_string())
    }
}

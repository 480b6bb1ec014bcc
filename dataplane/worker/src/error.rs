/// Why the dataplane cannot start or take a policy: the place, the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[error("{message}{}", fix.as_ref().map_or(String::new(), |fix| format!(". To fix it, run: {fix}")))]
pub struct Error {
    pub(crate) message: String,
    pub(crate) fix: Option<String>,
}

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), fix: None }
    }

    /// A fault in `key` of the `[dataplane]` table.
    pub(crate) fn setting(key: &str, problem: impl std::fmt::Display) -> Self {
        Self::new(format!("dataplane.{key}: {problem}"))
    }

    pub(crate) fn fixed_by(self, command: String) -> Self {
        Self { fix: Some(command), ..self }
    }
}

impl From<ratewall_engine::Error> for Error {
    fn from(error: ratewall_engine::Error) -> Self {
        Self::new(error.to_string())
    }
}

//! Why the dataplane cannot start, or cannot take a policy.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reserve {megabytes} MB for a table ({source}); lower dataplane.max_flows or dataplane.max_keys")]
    Memory { megabytes: usize, source: std::io::Error },
    #[error(
        "the patterns on {field} cannot be compiled ({cause}); shorten long lists, and counted repeats such as {{1000}}"
    )]
    Patterns { field: String, cause: String },
    #[error("{0}")]
    Script(String),
    #[error("{0}")]
    Certificate(String),
    #[error("the policy has too many services and rules; keep them to {0} in all")]
    TooManyLimits(usize),
    #[error("the system gave no random numbers to seed the tables ({0})")]
    Random(String),
}

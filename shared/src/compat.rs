//! Released names, each exported from the module that it was released in.

pub mod allowance {
    #[deprecated = "use `limit_summary::LimitSummary`"]
    pub type Allowance = crate::limit_summary::LimitSummary;
}

pub mod insight {
    pub use crate::explain::{Explanation, Limited, LimitedList};

    #[deprecated = "use `explain::ExplainQuery`"]
    pub type Question = crate::explain::ExplainQuery;
    #[deprecated = "use `explain::ExplainRequest`"]
    pub type QuestionRequest = crate::explain::ExplainRequest;
    #[deprecated = "use `explain::LimitStatus`"]
    pub type Standing = crate::explain::LimitStatus;
}

pub(crate) mod cluster {
    // Re-exported, since a trait cannot be implemented through an alias, nor a variant imported.
    pub use crate::cluster::{ClusterSync as Ledger, Scope as Reach};

    #[deprecated = "use `ClusterHealth`"]
    pub type Health = crate::cluster::ClusterHealth;
    #[deprecated = "use `BucketUsage`"]
    pub type Spending = crate::cluster::BucketUsage;
    #[deprecated = "use `GlobalUsage`"]
    pub type Standing = crate::cluster::GlobalUsage;
}

pub(crate) mod message {
    #[deprecated = "use `ExplainArgs`"]
    pub type Inquiry = crate::message::ExplainArgs;
}

pub(crate) mod policy {
    #[deprecated = "use `LocalAddrs`"]
    pub type Presence = crate::policy::LocalAddrs;
}

//! Released names.

#[deprecated = "use `Workers`"]
pub type Crew = crate::workers::Workers;
#[deprecated = "use `WorkersConfig`"]
pub type CrewConfig = crate::workers::WorkersConfig;

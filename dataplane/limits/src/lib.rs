//! Meters, keyed tables and the decision to admit or refuse.

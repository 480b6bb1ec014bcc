//! Runs a capture through the engine.

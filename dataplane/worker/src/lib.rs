//! The poll loop and the threads that run it.

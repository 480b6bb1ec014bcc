//! The control socket and the command line.

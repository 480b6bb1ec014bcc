"""Benchmarks that put ratewall beside its peers, in one run on one machine."""

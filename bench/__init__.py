"""Benchmarks: one module for each question, with the peers in the same run."""

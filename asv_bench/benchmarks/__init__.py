"""Benchmarks for asv, a topic per file. docs/benchmarks.md says how to run them."""

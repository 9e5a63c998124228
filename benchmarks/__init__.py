"""Benchmarks. Run each with ``python -m benchmarks.NAME``, with nothing else running."""

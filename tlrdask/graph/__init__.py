"""Builds the Dask graphs: compress, factorize, solve and multiply."""

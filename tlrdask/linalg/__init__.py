"""The algorithms: ARA, the column step, diagonal steps, pivoting and substitution. They know nothing of Dask."""

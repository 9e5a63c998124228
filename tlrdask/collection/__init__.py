"""What matrices and factors share: the Dask protocol, checks, automatic choices, saving, reprs and plots."""

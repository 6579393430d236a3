"""Sampling and recovery as Dask graphs, on local threads or on a cluster."""

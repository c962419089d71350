"""Stages, the task graph and jobs: the only layer that knows Dask."""

"""The stages of a job, as Dask tasks."""

"""The Zarr stores and the output folder."""

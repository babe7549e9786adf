"""Coherent surface scattering imaging: from a rotation series to a 3-D density."""

__version__ = "0.1.0"

"""Geometry, reflection coefficients, the distorted-wave Born approximation and sampling rules."""

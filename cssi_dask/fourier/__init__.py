"""Nonuniform Fourier transforms and the linear solvers built on them."""

"""Comparing densities with each other and with a truth."""

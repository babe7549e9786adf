"""Detector files in, volumes out."""

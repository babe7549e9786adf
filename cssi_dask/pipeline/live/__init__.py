"""Reducing a scan while it is being measured."""

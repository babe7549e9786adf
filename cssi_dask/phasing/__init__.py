"""From intensity volumes to a density."""

"""Model specimens, their frames and their noise."""

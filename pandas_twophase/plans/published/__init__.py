"""A file that comes with columns of replicate weights."""

"""The only place that calls patsy."""

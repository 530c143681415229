"""The only place that reads a user's columns: DataFrames in, checked arrays out."""

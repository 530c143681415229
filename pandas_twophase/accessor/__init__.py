"""`df.survey`: passes names on, and computes nothing."""

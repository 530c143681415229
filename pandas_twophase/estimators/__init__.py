"""Statistics. Each gives its value, its linearised values, and its value in each replicate."""

"""Variances, degrees of freedom and intervals, for any statistic under any method."""

"""Replicate weights: how they are built, adjusted and summed over."""

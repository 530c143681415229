"""Synthetic populations, and repeated sampling from any frame."""

"""``tp.plot``: plots of samples and results. They need matplotlib, from the ``plot`` extra."""

from .publish.data_plots import distribution, scatter
from .publish.plots import (
    estimates,
    phases,
    shrinkage,
    simulation,
    survival,
    weights,
    working_model,
)

__all__ = [
    "distribution",
    "estimates",
    "phases",
    "scatter",
    "shrinkage",
    "simulation",
    "survival",
    "weights",
    "working_model",
]

"""``tp.plot``: plots of result tables. They need matplotlib, which the ``plot`` extra installs."""

from .reporting.plots import estimates, phases, simulation, weights, working_model

__all__ = ["estimates", "phases", "simulation", "weights", "working_model"]

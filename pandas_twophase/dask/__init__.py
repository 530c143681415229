"""Estimates from files larger than memory. Importing this adds ``ddf.survey`` to Dask.

Partitions are reduced to sums by cell (cells.py). From those the client makes a few stand-in rows
for each cell (needs.py), on which the in-memory estimators and variance methods run (engine.py).
"""

try:
    from dask.dataframe import DataFrame
    from dask.dataframe.extensions import register_dataframe_accessor
except ImportError as error:
    raise ImportError(
        "pandas_twophase.dask needs Dask. Install it with: pip install 'dask[dataframe]'"
    ) from error

from ..accessor.registration import NotImported
from .dask_design import DaskAccessor, DaskDesign

if isinstance(vars(DataFrame).get("survey"), NotImported):
    del DataFrame.survey
register_dataframe_accessor("survey")(DaskAccessor)

__all__ = ["DaskAccessor", "DaskDesign"]

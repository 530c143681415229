"""The degrees of freedom of each estimate, under a method that counts PSUs.

replicates/clustering.py assesses one domain. Here a model's terms are taken off that count, and it
is carried over to combinations of domains. An estimate that rests on a narrow level of a wide
domain keeps the domain's count, as in R, and gets a warning.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..errors import warn
from ..estimators.base import Errors, Statistic
from .support import Support
from .variance import Variance


def counted_freedom(
    statistic: Statistic,
    support: Support,
    *,
    usual: Floats,
    variances: list[Variance],
    reported: Floats,
    has_nonresponse: bool,
    errors_of_part: Callable[[Statistic], Errors],
) -> Floats:
    """`usual` is the whole design's count, and `reported` the variances with NaN where unknown."""
    varies = reported >= 0 if has_nonresponse else reported > (1e-12 * statistic.estimate) ** 2
    freedom, spent, overspent = np.empty_like(usual), statistic.parameters() - 1, False
    for component, (most, variance) in enumerate(zip(usual, variances, strict=True)):
        terms = statistic.terms(component)
        if terms[0].coefficients is not None:
            freedom[component] = np.minimum(most, support.of_combination(terms, errors_of_part))
            continue
        found = support.information(terms[0].rows, variance)
        contrasts = np.minimum(most, found.contrasts)
        overspent |= bool(((contrasts > 0) & (contrasts <= spent)).any())
        freedom[component] = np.minimum(contrasts - spent, found.degrees_of_freedom)
        # A domain that was taken whole can still vary, through response or through benchmarks.
        if (whole := (contrasts == 0) & varies[component]).any():
            own = support.rows(statistic)[component] - 1 - spent if has_nonresponse else most
            freedom[component, whole] = own[whole]
    if overspent:
        warn(
            "The model has more terms than its PSUs give degrees of freedom, so its intervals "
            "and p-values are NaN. Use fewer terms or a wider domain, or set df=."
        )
    return freedom


def warn_of_narrow_level(what: str, fewest: Floats) -> None:
    least = max(np.floor(10 * fewest.min()) / 10, 0.1)
    warn(
        f"{what} rests on a level that lies in very few PSUs, so its p-value and interval claim "
        f"too much. Merge that level with another, or pass df={least:g}, which is what it has."
    )

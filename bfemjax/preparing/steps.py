"""The steps that a fit keeps, and the one function that replays them."""

from typing import Any, NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import listing
from bfemjax.preparing.codes import Codes
from bfemjax.preparing.design import matched, read_covariates
from bfemjax.preparing.effects import Effects, Shifts
from bfemjax.preparing.normalizing import Normalization
from bfemjax.preparing.spikes import Spikes
from bfemjax.preparing.transforms import take_asinh, take_log
from bfemjax.preparing.views import mapped


class Steps(NamedTuple):
    """Each step that was fitted, in the order in which they run. A `Fit` has the same fields."""

    codes: Codes | None = None
    log_total: float | None = None
    cofactors: Floats | None = None
    spikes: Spikes | None = None
    normalization: Normalization | None = None
    effects: Effects | None = None

    @classmethod
    def of(cls, fit: Any) -> "Steps":
        """Return a fit's steps."""
        return cls(*(getattr(fit, name) for name in cls._fields))


def replay(steps: Steps, values: Any, covariates: Any = None) -> Any:
    """Return checked rows as the model takes them. A large table is changed as it is read."""
    if steps.codes is not None:
        values = _without(values, steps.codes)
    if steps.log_total is not None:
        values = take_log(values, steps.log_total)
    if steps.cofactors is not None:
        values = take_asinh(values, steps.cofactors)
    if steps.spikes is not None:
        values = _without(values, steps.spikes)
    if steps.normalization is not None:
        values = steps.normalization.apply(values)
    shifts = shifts_of(steps.effects, values, covariates)
    return values if shifts is None else shifts.remove(values)


def _without(values: Any, bad: Codes | Spikes) -> Any:
    return mapped(values, lambda block: np.where(bad.marks(block), np.nan, block))


def shifts_of(effects: Effects | None, values: Any, covariates: Any) -> Shifts | None:
    """Return the effects on some rows, which must have covariates just if the fit had."""
    if effects is None:
        if covariates is not None:
            raise ValueError("The fit was made without covariates, so it cannot take any.")
        return None
    if covariates is None:
        names = listing([repr(covariate.name) for covariate in effects.covariates])
        raise ValueError(
            f"The fit was adjusted for covariates ({names}). Pass them for these rows too, "
            "as covariates=."
        )
    return effects.on(values, matched(effects.covariates, read_covariates(covariates, len(values))))

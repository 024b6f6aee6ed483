"""The answers that a selection offers, named as for `--take`: "7", or "alternative1"."""

from bfemjax.basics.messages import listing
from bfemjax.model.packed import PackedFits
from bfemjax.model.results import Fit, Selection


def offers_of(selection: Selection) -> dict[str, Fit]:
    """Return the fit of each K and then the alternatives. Each has labels, but may lack τ."""
    by_k = selection.by_k
    fit_of = by_k.labelled if isinstance(by_k, PackedFits) else by_k.__getitem__
    return {str(k): fit_of(k) for k in by_k} | alternatives_of(selection)


def alternatives_of(selection: Selection) -> dict[str, Fit]:
    """Return the alternatives to the best fit."""
    others = selection.alternatives[1:]
    return {f"alternative{number}": fit for number, fit in enumerate(others, 1)}


def take(selection: Selection, name: str) -> Fit:
    """Return one of the offers, whole."""
    alternatives = alternatives_of(selection)
    if name in alternatives:
        return alternatives[name]
    if name.isdecimal() and int(name) in selection.by_k:
        return selection.by_k[int(name)]
    names = listing([*selection.by_k, *alternatives], 60)
    raise ValueError(f"--take {name} is not among this search's answers, which are {names}.")

"""Category columns: which they are, and their cells as levels."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Levels
from bfemjax.preprocessing.columns import MAX_LEVELS, as_levels, items_of, respelled, typed
from bfemjax.preprocessing.containers import (
    Named,
    as_frame,
    column_names,
    columns_beside,
    of_vectors,
    unwrap,
)
from bfemjax.preprocessing.inputs import as_matrix, match_names
from bfemjax.runtime.messages import listing, warn

_NESTING_ROWS = 2048
# One column determines another only if this many rows could have shown that it does not.
_NESTING_EVIDENCE = 20


class Coded(NamedTuple):
    """A column's levels as text, and each row's position among them, or −1 for a missing value."""

    levels: tuple[str, ...]
    codes: NDArray[np.int64]


def coded(name: str, column: Any) -> Coded:
    """Read any library's column. Only its distinct cells are looked at one by one."""
    items = items_of(column)
    try:
        places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise ValueError(f"Column {name!r} holds lists, so it cannot be a category.") from None
    _, cells, missing = typed(list(places))
    present = [item for item, is_missing in zip(places, missing, strict=True) if not is_missing]
    values, inverse = np.unique(cells[~missing], return_inverse=True)
    if all(isinstance(item, bool | np.bool_) for item in present):
        values = values.astype(bool).astype(str)
    firsts = np.unique(inverse, return_index=True)[1]
    order = _declared_order(column, [present[first] for first in firsts])
    codes = np.full(len(places), -1)
    codes[~missing] = np.argsort(order)[inverse]
    rows = np.fromiter(map(places.__getitem__, items), int, len(items))
    return Coded(tuple(as_levels(values)[order].tolist()), codes[rows])


def _declared_order(column: Any, levels: list[Any]) -> NDArray[np.int64]:
    """Return the order of a column's sorted levels, if pandas, polars or Arrow declares one."""
    kind: Any = getattr(column, "dtype", getattr(column, "type", None))
    if not (getattr(kind, "ordered", False) or str(kind).startswith("Enum")):
        return np.arange(len(levels))
    if hasattr(kind, "categories"):
        declared = items_of(kind.categories)
    else:
        chunks = getattr(column, "chunks", [column])
        declared = [level for chunk in chunks for level in items_of(chunk.dictionary)]
    return np.argsort([declared.index(level) for level in levels])


def is_identifier(column: Coded) -> bool:
    """Tell whether a column has too many levels for each cluster to have a share of each."""
    return len(column.levels) > min(2 * len(column.codes) ** 0.5, MAX_LEVELS)


def split(Y: Any, wanted: Any, roles: Collection[str]) -> tuple[Named, Levels | None]:
    """Return Y's numbers, and the columns that are `wanted` as categories.

    `roles` names the columns that already serve as weights, known labels or covariates.
    """
    Y = with_names(Y)
    names = list(column_names(Y) or ())
    beside = columns_beside(Y)
    passed_over: dict[str, str] = {}
    if isinstance(wanted, str) and wanted == "all":
        found = {
            name: coded(name, column)
            for name in dict.fromkeys([*names, *beside])
            if _holds_levels(column := _column(Y, name))
        }
        passed_over |= {
            name: "a name or identifier" for name in found if is_identifier(found[name])
        }
        passed_over |= {name: "it has another role" for name in found if name in roles}
        if passed_over:
            reasons = [f"{name!r} ({why})" for name, why in passed_over.items()]
            warn(f'categories="all" passes over {listing(reasons, 30)}.')
    else:
        chosen = (_named(column, names, list(beside)) for column in _several(wanted))
        found = {name: coded(name, _column(Y, name)) for name in chosen}

    numbers = numbers_of(Y, tuple(name for name in names if name not in found))
    found = {name: found[name] for name in found if name not in passed_over}
    for name, column in found.items():
        if len(column.levels) > MAX_LEVELS:
            raise ValueError(
                f"Column {name!r} has {len(column.levels):,} levels, and a category may have "
                f"{MAX_LEVELS:,}. If it is a name or an identifier, leave it out. If it is a "
                "measure, keep it among the numbers."
            )
    if empty := [repr(name) for name, column in found.items() if not column.levels]:
        warn(f"The model leaves out the empty category columns {listing(empty)}.")
    found = {name: column for name, column in found.items() if column.levels}
    _warn_of_spellings(found)
    _warn_of_nesting(found)
    return numbers, _side_by_side(found) if found else None


def order_of_columns(Y: Any, modelled: Collection[str]) -> tuple[str, ...]:
    """Return the names of the columns that are modelled, in the order in which Y has them."""
    Y = with_names(Y)
    names = dict.fromkeys([*(column_names(Y) or ()), *columns_beside(Y)])
    return tuple(name for name in names if name in modelled)


def _warn_of_spellings(columns: Mapping[str, Coded]) -> None:
    """Name levels that differ only in case or spaces. They stay apart, as alleles A and a must."""
    pairs = []
    for name, column in columns.items():
        first_spellings: dict[str, str] = {}
        for level in column.levels:
            first = first_spellings.setdefault("".join(level.casefold().split()), level)
            if first != level:
                pairs.append(f"{first!r} and {level!r} in {name!r}")
    if pairs:
        warn(
            f"Some levels differ only in case or spaces, and count as two: {listing(pairs)}. "
            "If they are one level, spell them alike."
        )


def _warn_of_nesting(columns: Mapping[str, Coded]) -> None:
    """Name pairs of columns of which the first gives the second, as a city gives its region."""
    names = list(columns)
    if len(names) < 2:
        return
    codes = np.array([column.codes for column in columns.values()])
    codes = codes[:, :: codes.shape[1] // _NESTING_ROWS + 1]
    pairs: dict[frozenset[int], str] = {}
    for fine, own in enumerate(codes):
        rows = np.flatnonzero(own >= 0)
        rows = rows[np.argsort(own[rows], kind="stable")]
        # Of two neighbours in this order, the second tests whether the first's level decides.
        alike = own[rows[1:]] == own[rows[:-1]]
        before = codes[:, rows[:-1][alike]]
        after = codes[:, rows[1:][alike]]
        known = (before >= 0) & (after >= 0)
        for coarse in np.flatnonzero(~((before != after) & known).any(1)):
            counts = np.bincount(after[coarse, known[coarse]], minlength=1)
            if coarse != fine and counts.sum() - counts.max() >= _NESTING_EVIDENCE:
                sentences = f"{names[fine]!r} determines {names[coarse]!r}"
                pairs.setdefault(frozenset((fine, int(coarse))), sentences)
    if pairs:
        warn(
            f"Column {listing(list(pairs.values()), 4)}. The model takes categories as independent "
            "within a cluster, so such a pair makes clusters of its own. Keep one of the two."
        )


def matching_levels(Y: Any, columns: Mapping[str, tuple[str, ...]]) -> Levels:
    """Return Y's category columns in a fit's levels. A level that it did not see is missing."""
    Y = with_names(Y)
    names = [*(column_names(Y) or ()), *columns_beside(Y)]
    places = dict(zip(columns, match_names(list(columns), names), strict=True))
    if absent := [repr(name) for name, place in places.items() if place < 0]:
        raise ValueError(f"Y lacks category columns that the model has: {listing(absent)}.")
    found = {}
    unseen = []
    for name, levels in columns.items():
        given = coded(name, _column(Y, names[places[name]]))
        known = match_names(respelled(given.levels, levels), levels)
        unseen += [
            f"{new!r} in {name!r}" for new, j in zip(given.levels, known, strict=True) if j < 0
        ]
        found[name] = Coded(levels, np.array([*known, -1])[given.codes])
    if unseen:
        warn(f"Levels that the fit did not see count as missing: {listing(unseen)}.")
    return _side_by_side(found)


def with_names(Y: Any, names: tuple[str, ...] = ()) -> Any:
    """Name the columns of a table that has none: by `names` if those fit, or else by position."""
    if column_names(Y := of_vectors(Y)) is not None:
        return Y
    beside = columns_beside(Y)
    cells = Y.values if isinstance(Y, Named) else Y
    if isinstance(cells, list | tuple):
        cells = np.array(cells, object)
    if len(shape := np.shape(cells)) != 2:
        raise ValueError(f"Y must have two axes, rows by columns, but its shape is {shape}.")
    positions = tuple(map(str, range(shape[1])))
    return Named(cells, names if len(names) == shape[1] else positions, beside)


def numbers_of(Y: Any, names: tuple[str, ...], missing: bool = False) -> Named:
    """Return some columns of a table that has names. There may be none."""
    if names:
        return Named(as_matrix(Y, names, missing)[0], names)
    return Named(np.zeros((np.shape(Y.values if isinstance(Y, Named) else Y)[0], 0)), ())


def _several(wanted: Any) -> Iterable[Any]:
    return wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]


def _named(column: Any, names: list[str], beside: list[str]) -> str:
    """Return the name of a column that is given by name, or else by position."""
    known = names + beside
    if (place := match_names([str(column)], known)[0]) >= 0:
        return known[place]
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return names[column]
    close = difflib.get_close_matches(str(column), known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(known, 20)}."
    raise ValueError(f"categories names {column!r}, which Y does not have. {hint}")


def _column(Y: Any, name: str) -> Any:
    """Return a column as its own library holds it."""
    if name in (beside := columns_beside(Y)):
        return beside[name]
    place = (column_names(Y) or ()).index(name)
    cells = Y.values if isinstance(Y, Named) else Y
    if (frame := as_frame(cells)) is not None:
        return frame[:, place].to_native()
    return unwrap(cells, [place])[:][:, 0]


def _holds_levels(column: Any) -> bool:
    """Tell whether a column is text, categorical or boolean."""
    declared = str(getattr(column, "dtype", getattr(column, "type", "object"))).lower()
    if declared != "object":
        return declared.startswith(("bool", "categor", "enum", "dict", "str", "large_str", "<u"))
    return any(isinstance(item, str | bytes | bool | np.bool_) for item in items_of(column))


def _side_by_side(columns: Mapping[str, Coded]) -> Levels:
    indicators = [codes[:, None] == np.arange(len(levels)) for levels, codes in columns.values()]
    return Levels(np.hstack(indicators), {name: own.levels for name, own in columns.items()})

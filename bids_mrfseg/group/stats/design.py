"""The design matrix, and the reasons for which a study has none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bids_mrfseg.errors import UsageError
from bids_mrfseg.files.text import some_of
from bids_mrfseg.group.stats.formula import Formula, Term

LEAST_FREEDOM = 4
_FEWEST_IN_A_GROUP = 3
_COLLINEAR = 1e-6  # the share of a column's variance that the earlier ones leave
_NEARLY_COLLINEAR = 0.1


@dataclass(frozen=True)
class Design:
    names: list[str]  # the intercept first
    matrix: np.ndarray  # (scans, columns)
    tested: dict[int, str]  # the columns of the tested term, and what each estimate means
    warnings: list[str]

    @property
    def freedom(self) -> int:
        return self.matrix.shape[0] - self.matrix.shape[1]


@dataclass(frozen=True)
class _Column:
    name: str
    meaning: str
    values: np.ndarray


def build_design(formula: Formula, test: Term, rows: Sequence[Mapping[str, Any]]) -> Design:
    """Each category is set against the first in alphabetical order. No cell may be missing."""
    _check_count(len(rows), len(formula.terms) + 1)
    factors = {
        name: _factor(name, [row[name] for row in rows], name in formula.categorical, name in test)
        for name in formula.columns
    }
    columns, tested = [_Column("intercept", "", np.ones(len(rows)))], {}
    for term in formula.terms:
        for parts in product(*(factors[name] for name in term)):
            values = np.prod([part.values for part in parts], axis=0)
            name, meaning = ":".join(p.name for p in parts), " × ".join(p.meaning for p in parts)
            if term == test:
                tested[len(columns)] = meaning
            columns.append(_Column(name, meaning, values))
    _check_count(len(rows), len(columns))
    names, matrix = [c.name for c in columns], np.stack([c.values for c in columns], axis=1)
    _check_rank(names, matrix)
    warnings = [
        f"{names[index]} is nearly a sum of the other terms, so its effect is poorly known."
        for index in tested
        if _left_over(matrix[:, index], np.delete(matrix, index, axis=1)) < _NEARLY_COLLINEAR
    ]
    if wider := [":".join(t) for t in formula.terms if Counter(test) < Counter(t)]:
        warnings.append(
            f"The formula has {wider[0]}, so the effect of {':'.join(test)} is that where the rest "
            "of that term is 0, or in its first category."
        )
    return Design(names, matrix, tested, warnings)


def _check_count(scans: int, columns: int) -> None:
    if scans < columns + LEAST_FREEDOM:
        raise UsageError(
            f"Too few scans: {scans} can be used, and this formula needs {columns + LEAST_FREEDOM} "
            "or more. Add scans, or drop terms."
        )


def _factor(name: str, cells: list[Any], is_categorical: bool, is_tested: bool) -> list[_Column]:
    numbers = [_number(cell) for cell in cells]
    text = sorted({str(cell) for cell, x in zip(cells, numbers, strict=True) if x is None})
    if len(set(map(str, cells) if text else numbers)) < 2:
        raise UsageError(
            f"{name} is constant: it is {cells[0]} in every scan that can be used. "
            "Drop it from the formula."
        )
    if not text and not is_categorical:
        return [_Column(name, f"per unit of {name}", np.array(numbers, float))]
    if not is_categorical and any(x is not None for x in numbers):
        raise UsageError(
            f"{name} is partly numbers and partly text ({some_of(text)}). Write those cells as "
            f"numbers or as n/a; or, if all are categories, write C({name})."
        )
    labels = np.array([str(cell) for cell in cells])
    counts = Counter(labels.tolist())
    first, *others = sorted(counts, key=lambda label: (_number(label) or 0, label.lower()))
    for label in counts:
        if twins := [
            other for other in counts if other != label and other.lower() == label.lower()
        ]:
            raise UsageError(f"{name} has both {label} and {twins[0]}. Spell them alike.")
        if is_tested and counts[label] < _FEWEST_IN_A_GROUP:
            raise UsageError(
                f"Too few scans: {name} is {label} in only {counts[label]}, and a group that is "
                f"tested needs {_FEWEST_IN_A_GROUP}. Merge it with another, or write n/a there."
            )
    return [
        _Column(f"{name}[{label}]", f"{label} minus {first}", 1.0 * (labels == label))
        for label in others
    ]


def _number(cell: Any) -> float | None:
    try:
        value = float(str(cell).replace("_", " "))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _check_rank(names: list[str], matrix: np.ndarray) -> None:
    for index in range(1, len(names)):
        own, earlier = matrix[:, index], matrix[:, :index]
        if _left_over(own, earlier) < _COLLINEAR:
            needed = [
                names[other]
                for other in range(1, index)
                if _left_over(own, np.delete(earlier, other, axis=1)) >= _COLLINEAR
            ]
            raise UsageError(
                f"{names[index]} is collinear with {', '.join(needed) or 'the intercept'}: it "
                "follows from them in these scans, so their effects cannot be told apart. Drop one."
            )


def _left_over(column: np.ndarray, others: np.ndarray) -> float:
    basis = np.linalg.qr(others)[0]
    variance = column.var()
    return float((column - basis @ (basis.T @ column)).var() / variance) if variance else 0.0

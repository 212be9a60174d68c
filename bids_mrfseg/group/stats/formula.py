"""`--formula`: a sum of columns and their products. It is parsed, and never evaluated."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

from bids_mrfseg.errors import UsageError

Term = tuple[str, ...]  # the columns whose product it is

_NAME = r"`[^`]+`|[^\W\d][\w.-]*"
_FACTOR = re.compile(
    rf"\s*(?:C\(\s*(?P<levels>{_NAME})\s*\)|(?P<plain>{_NAME}))\s*(?P<sign>[+:*]|$)"
)
_GRAMMAR = (
    'A formula only names columns, as in "diagnosis * sex + age + C(site)": + adds a term, : is a '
    "product, * is both, C() takes numbers for categories, and `backticks` quote an odd name. "
    "Every volume is the outcome in turn, so name none before a ~."
)


@dataclass(frozen=True)
class Formula:
    text: str
    terms: tuple[Term, ...]
    categorical: frozenset[str]  # the columns that are so by request

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for term in self.terms for column in term))

    def term(self, text: str) -> Term:
        """The one of its terms that `--test` names."""
        asked = parse_formula(text, "--test").terms
        for term in self.terms:
            if len(asked) == 1 and sorted(term) == sorted(asked[0]):
                return term
        names = ", ".join(":".join(term) for term in self.terms)
        raise UsageError(f"--test {text!r} is not one term of the formula. Choose from {names}.")

    def check(self, known: Collection[str]) -> None:
        for column in self.columns:
            if column not in known:
                by_fold = {name.lower(): name for name in known}
                near = difflib.get_close_matches(column.lower(), by_fold, n=1)
                hint = (
                    f"Did you mean {by_fold[near[0]]}?" if near else "Add it to participants.tsv."
                )
                raise UsageError(f"The group table has no column named {column}. {hint}")
        present = {tuple(sorted(term)) for term in self.terms}
        for term in self.terms:
            for part in combinations(sorted(term), len(term) - 1):
                if part and part not in present:
                    raise UsageError(
                        f"The formula has {':'.join(term)} without {':'.join(part)}, so its result "
                        f"would depend on an arbitrary zero. Write {' * '.join(term)}."
                    )


def parse_formula(text: str, option: str = "--formula") -> Formula:
    body, place, sign = text.strip().removeprefix("~"), 0, "+"
    sums: list[list[list[str]]] = []  # of crossings, of products, of names
    categorical = set()
    while sign:
        if not (found := _FACTOR.match(body, place)):
            raise UsageError(f"{option} {text!r} cannot be read at {body[place:]!r}. {_GRAMMAR}")
        name = (found["levels"] or found["plain"]).strip("`")
        if found["levels"]:
            categorical.add(name)
        if sign == "+":
            sums.append([])
        if sign != ":":
            sums[-1].append([])
        sums[-1][-1].append(name)
        place, sign = found.end(), found["sign"]
    terms: dict[Term, Term] = {}
    for crossing in sums:
        for size in range(1, len(crossing) + 1):
            for products in combinations(crossing, size):
                term = tuple(name for product in products for name in product)
                terms.setdefault(tuple(sorted(term)), term)
    return Formula(text.strip(), tuple(terms.values()), frozenset(categorical))

"""The Markov random field over classes, as a prior that is log-linear in its parameters."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np

from bids_mrfseg.model.mrf.lattice import Lattice
from bids_mrfseg.model.sweep.kernel import Potentials

NON_BRAIN = "non-brain"
_BORDERING = ({"GM", "WM"}, {"GM", "CSF"}, {"CSF", NON_BRAIN})


@dataclass(frozen=True)
class MarkovField:
    """log p(class k | neighbours) = unary[k] + Σₚ betas[p] · design[p, :, k, :] · counts."""

    names: tuple[str, ...]  # of the betas
    design: np.ndarray  # (betas, groups of directions, classes, classes)
    betas: np.ndarray
    unary: np.ndarray  # Chan's α
    group_ends: np.ndarray
    weights: np.ndarray  # of each direction
    notes: tuple[str, ...] = ()

    def potentials(self) -> Potentials:
        coupling = np.tensordot(self.betas, self.design, 1).astype(np.float32)
        return Potentials(self.unary.astype(np.float32), coupling, self.group_ends, self.weights)

    def without_neighbours(self) -> "MarkovField":
        return replace(no_field(len(self.unary)), unary=self.unary)

    def with_proportions(self, counts: np.ndarray) -> "MarkovField":
        logs = np.log(counts + 1e-6)
        return replace(self, unary=logs - logs[0])


def no_field(classes: int) -> MarkovField:
    design, ends = np.empty((0, 0, classes, classes)), np.empty(0, np.int64)
    return MarkovField((), design, np.empty(0), np.zeros(classes), ends, np.empty(0, np.float32))


def build_field(
    lattice: Lattice,
    classes: tuple[str, ...],
    potential: str,
    beta: float | tuple[float, ...] = 0.0,
    by_distance: bool = True,
) -> MarkovField:
    """A field over the named classes. `potential` and `beta` are as a model's."""
    count, directions = len(classes), len(lattice.directions)
    unit = np.eye(count)
    terms: dict[str, np.ndarray] = {}
    if potential == "potts":
        terms["Beta"] = unit[None]
    elif potential == "pairwise":
        for j, k in combinations(range(count), 2):
            pair = np.outer(unit[j], unit[k])
            terms[f"Beta {classes[j]}/{classes[k]}"] = -(pair + pair.T)[None]
    else:
        # Van Leemput's constraints leave an energy only between classes that never touch.
        for group, letter in zip(np.eye(2), "GH", strict=True):
            for j, k in permutations(range(count), 2):
                if {classes[j], classes[k]} not in _BORDERING:
                    name = f"{letter} {classes[j]} beside {classes[k]}"
                    terms[name] = -group[:, None, None] * np.outer(unit[j], unit[k])

    ends = [4, 6] if potential == "planar" else [directions]
    design = np.array(list(terms.values())).reshape(len(terms), len(ends), count, count)
    betas = np.zeros(len(terms)) + beta
    weights = 1 / lattice.distances if by_distance else np.ones(directions)
    field = MarkovField(
        tuple(terms), design, betas, np.zeros(count), np.array(ends), weights.astype(np.float32)
    )
    return field if directions else field.without_neighbours()

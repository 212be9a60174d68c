"""Estimates of the MRF's parameters from the current labels (Chan 2018, 3.3 and 4.3)."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bids_mrfseg.model.mrf.field import MarkovField
from bids_mrfseg.model.rules import RANGES

_NEWTON_STEPS = 25
_SETTLED_STEP = 0.02  # Newton's error after a step this small is far smaller still
_AT_LIMIT = "A beta stopped at its upper limit, so its value is not an estimate."
_SINGULAR = "Least squares was singular, so the MRF's parameters come from pseudolikelihood."


def features(field: MarkovField, counts: np.ndarray, free_alpha: bool) -> np.ndarray:
    """(parameters, classes, sites): what each parameter multiplies in each class's log prior."""
    betas, groups, classes, _ = field.design.shape
    design = field.design.transpose(0, 2, 1, 3).reshape(betas * classes, groups * classes)
    found = design.astype(np.float32) @ counts.reshape(groups * classes, -1)
    found = found.reshape(betas, classes, counts.shape[2])
    if not free_alpha:
        return found
    indicators = np.eye(classes, dtype=np.float32)[1:, :, None]
    return np.concatenate([found, np.broadcast_to(indicators, (classes - 1, *found.shape[1:]))])


def pseudolikelihood_derivatives(
    parameters: np.ndarray, terms: np.ndarray, offset: np.ndarray, posterior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradient and negative Hessian of Σ posterior · log softmax(offset + parameters · terms)."""
    rows = terms.reshape(len(terms), -1)
    prior = np.dot(parameters.astype(rows.dtype), rows).reshape(posterior.shape) + offset
    prior = np.exp(np.maximum(prior - prior.max(axis=0), -60))
    prior /= prior.sum(axis=0)
    centred = (terms - (terms * prior).sum(axis=1, keepdims=True)).reshape(rows.shape)
    return centred @ posterior.ravel(), (centred * prior.ravel()) @ centred.T


def maximise_pseudolikelihood(
    field: MarkovField,
    counts: np.ndarray,
    posterior: np.ndarray,
    log_prior: np.ndarray,
    free_alpha: bool,
) -> MarkovField:
    """Newton's method, from the field's own parameters, with the betas kept in their range.

    `counts` is (groups, classes, sites); `posterior` is (classes, sites), as is `log_prior` unless
    it is empty.
    """
    terms, parameters = features(field, counts, free_alpha), _parameters(field, free_alpha)
    offset = np.zeros((len(posterior), 1), np.float32)
    if not free_alpha:
        offset[:, 0] = field.unary
    if len(log_prior):
        offset = offset + log_prior
    low, high = _bounds(field, len(parameters))
    reach, previous = 1.0, np.zeros_like(parameters)  # a step's limit, beside the parameters' size
    for _ in range(_NEWTON_STEPS):
        slope, curvature = pseudolikelihood_derivatives(parameters, terms, offset, posterior)
        free = ~((parameters <= low) & (slope < 0) | (parameters >= high) & (slope > 0))
        step = np.zeros_like(parameters)
        scale = max(float(np.abs(parameters).max()), 1.0)  # edge weights can take beta past 100
        damped = curvature[np.ix_(free, free)] + np.eye(free.sum()) / scale**2
        step[free] = np.linalg.solve(damped, slope[free])
        length = np.abs(step).max(initial=0) / scale
        if length > reach and step @ previous < 0:
            reach /= 2  # it overshot, which Newton's method does where the objective is flat
        previous = step * min(1, reach / max(length, 1e-12))
        parameters = np.clip(parameters + previous, low, high)
        if length < _SETTLED_STEP:
            break
    return _with_parameters(field, parameters, free_alpha)


def least_squares(
    field: MarkovField, counts: np.ndarray, labels: np.ndarray, free_alpha: bool
) -> MarkovField:
    """Regress the log odds of two labels, among sites with like neighbourhoods, on the features.

    Each equation is weighted by the precision of its log odds (Possolo 1986). Where the system is
    singular the field comes back unchanged, with a note that `is_singular` finds.
    """
    classes = len(field.unary)
    rows = np.rint(counts.reshape(-1, counts.shape[2]) * 1000).astype(np.uint64)
    salts = np.random.default_rng(0).integers(1, 2**63, len(rows), np.uint64)
    _, examples, kinds = np.unique(salts @ rows, return_index=True, return_inverse=True)
    histogram = np.bincount(kinds * classes + labels, minlength=len(examples) * classes)
    histogram = histogram.reshape(-1, classes).T
    terms = features(field, counts[:, :, examples], free_alpha).astype(float)
    unary = np.zeros(classes) if free_alpha else field.unary

    left, right = [], []
    for j, k in combinations(range(classes), 2):
        seen = (histogram[j] > 0) & (histogram[k] > 0)
        a, b = histogram[j, seen], histogram[k, seen]
        weight = np.sqrt(a * b / (a + b))
        left.append(((terms[:, j, seen] - terms[:, k, seen]) * weight).T)
        right.append((np.log(a / b) - unary[j] + unary[k]) * weight)
    solution, _, rank, _ = np.linalg.lstsq(np.vstack(left), np.concatenate(right), rcond=1e-8)
    if rank < len(terms):
        return replace(field, notes=(*field.notes, _SINGULAR))
    return _with_parameters(field, np.clip(solution, *_bounds(field, len(terms))), free_alpha)


def is_singular(field: MarkovField) -> bool:
    return _SINGULAR in field.notes


def _parameters(field: MarkovField, free_alpha: bool) -> np.ndarray:
    return np.concatenate([field.betas, field.unary[1:]]) if free_alpha else field.betas


def _with_parameters(field: MarkovField, parameters: np.ndarray, free_alpha: bool) -> MarkovField:
    betas, alphas = np.split(parameters, [len(field.betas)])
    unary = np.append(0, alphas) if free_alpha else field.unary
    notes = [note for note in field.notes if note != _AT_LIMIT]
    notes += [_AT_LIMIT] * bool((betas >= RANGES["beta"][1]).any())
    return replace(field, betas=betas, unary=unary, notes=tuple(notes))


def _bounds(field: MarkovField, count: int) -> tuple[np.ndarray, float]:
    low, high = RANGES["beta"]
    return np.where(np.arange(count) < len(field.betas), low, -high), high

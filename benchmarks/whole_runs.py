"""Segmenting many images, each on one thread, as a user's `segment` would."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import nibabel
import numpy as np

from bids_mrfseg.kernels import set_thread_count, thread_count
from bids_mrfseg.pipeline.api import segment
from bids_mrfseg.volume import Volume

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Run:
    volumes: dict[tuple[str, str], float]
    measures: dict[str, float | None]
    verdict: str
    flags: list[str]
    labels: np.ndarray
    cerebellum: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        return self.labels > 0


def run(t1w: Volume, mask: np.ndarray | None = None) -> Run:
    def image(data: np.ndarray) -> nibabel.Nifti1Image:
        return nibabel.Nifti1Image(data.astype(np.float32), t1w.affine)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = segment(image(t1w.data), None if mask is None else image(mask))
    labels, cerebellum = (
        np.array(i.dataobj, order="C") for i in (found.dseg, found.cerebellum_mask)
    )
    return Run(
        found.volumes, found.measures, found.verdict, list(found.flags), labels, cerebellum > 0
    )


def side_by_side(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """In a process for each CPU, and in the items' order."""
    with multiprocessing.Pool(thread_count(), set_thread_count, (1,)) as pool:
        yield from pool.imap(function, items)

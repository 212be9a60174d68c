"""float32 arithmetic for kernels, written so that the compiler can use vector instructions.

numba's cache does not notice a change here: touch the modules that import this one.
"""

import numpy as np

from bids_mrfseg.compute.kernels import inline

_ONE = np.float32(1)


@inline
def exp32(x: np.float32) -> np.float32:
    """exp to 5 digits, in operations that have vector instructions. It never goes subnormal."""
    power = (x if x > np.float32(-60) else np.float32(-60)) * np.float32(1.4426950408889634)
    whole = np.floor(power)
    r = power - whole
    # A polynomial for 2**r on [0, 1] that is exact at both ends.
    series = np.float32(0.24137976) + r * (np.float32(0.05203237) + r * np.float32(0.01355575))
    series = _ONE + r * (np.float32(0.69303212) + r * series)
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@inline
def log32(x: np.float32) -> np.float32:
    """log of a positive number to 6 digits, likewise."""
    bits = np.float32(x).view(np.int32)
    whole = np.int32((bits - 0x3F3504F3) >> 23)  # so that the rest is from √½ to √2
    rest = np.int32(bits - (whole << 23)).view(np.float32)
    z = (rest - _ONE) / (rest + _ONE)
    series = np.float32(2 / 3) + z * z * (np.float32(2 / 5) + z * z * np.float32(2 / 7))
    return np.float32(whole) * np.float32(0.6931471805599453) + z * (np.float32(2) + z * z * series)


@inline
def fill(row: np.ndarray, value: np.float32, size: int) -> None:
    for i in range(size):
        row[i] = value


@inline
def add(row: np.ndarray, factor: np.float32, other: np.ndarray, size: int) -> None:
    if factor != 0:
        for i in range(size):
            row[i] += factor * other[i]

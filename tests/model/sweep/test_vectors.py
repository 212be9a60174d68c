import numba
import numpy as np

from bids_mrfseg.model.sweep.vectors import exp32 as inline_exp32
from bids_mrfseg.model.sweep.vectors import log32 as inline_log32

exp32 = numba.njit(lambda x: inline_exp32(x))
log32 = numba.njit(lambda x: inline_log32(x))


def test_exp_agrees_with_numpy():
    x = np.linspace(-59, 5, 2001, dtype=np.float32)
    np.testing.assert_allclose([exp32(value) for value in x], np.exp(x.astype(float)), rtol=1e-5)
    assert exp32(np.float32(0)) == 1
    assert 0 < exp32(np.float32(-np.inf)) < 1e-25


def test_log_agrees_with_numpy():
    x = np.geomspace(1e-20, 1e20, 2001, dtype=np.float32)
    expected = np.log(x.astype(float))
    np.testing.assert_allclose([log32(value) for value in x], expected, rtol=1e-6, atol=1e-6)

"""A numba that has taken back what it never promised. Its own code still sees those names."""

import builtins
import sys

import numba
from numba.core.dispatcher import Dispatcher


def _is_ours(frame):
    return frame.f_globals.get("__name__", "").startswith("bids_mrfseg")


def without_modules(*prefixes):
    real = builtins.__import__

    def guarded(name, globals=None, locals=None, fromlist=(), level=0):
        full = [name, *(f"{name}.{part}" for part in fromlist or ())]
        if _is_ours(sys._getframe(1)) and any(each.startswith(prefixes) for each in full):
            raise ImportError(name)
        return real(name, globals, locals, fromlist, level)

    builtins.__import__ = guarded


def without_options(*names):
    """As today's numba does with an unknown option, it fails only when it comes to compile."""
    real = numba.njit
    numba.njit = lambda *arguments, **options: real(
        *arguments, **{f"gone{k}" if k in names else k: v for k, v in options.items()}
    )


def without_attributes(*names):
    def guarded(self, name):
        if name in names and _is_ours(sys._getframe(1)):
            raise AttributeError(name)
        return object.__getattribute__(self, name)

    Dispatcher.__getattribute__ = guarded


def without_anything_private():
    without_modules("numba.core")
    without_options("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")
    without_attributes("stats")

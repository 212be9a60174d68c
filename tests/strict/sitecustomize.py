"""With this folder on PYTHONPATH, a process fails on the same warnings as pytest does.

PYTHONWARNINGS cannot do that, since it takes a module's whole name and no pattern.
"""

import builtins
import tomllib
import warnings
from pathlib import Path

_project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
for _filter in _project["tool"]["pytest"]["ini_options"]["filterwarnings"]:
    _action, _message, _category, _module = _filter.split(":")
    warnings.filterwarnings(_action, _message, getattr(builtins, _category), _module)

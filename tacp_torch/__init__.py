"""Conformal prediction sets for long-tailed classification.

`__init__.pyi` lists the public names. Each loads on first use, so an optional package is needed only by what uses it.
"""

import ast
import pkgutil
from importlib import import_module
from typing import Any

from tacp_torch.support import moved

_HOME = {
    alias.name: str(line.module)
    for line in ast.parse(pkgutil.get_data(__name__, "__init__.pyi") or "").body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
_NEED_EXTRAS = ("tacp_torch.lightning", "tacp_torch.metrics.classes")  # left out, so that `import *` always works
__all__ = [name for name in sorted(_HOME) if name[0] != "_" and _HOME[name] not in _NEED_EXTRAS]

moved.install()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tacp-torch")
    if name in moved.MOVED or name == "calibrator":
        return import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOME[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted(name for name in _HOME if name[0] != "_")

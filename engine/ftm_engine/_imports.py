"""Late imports, and the extra that brings each optional library."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from ftm_engine.errors import FtmError

_EXTRA_OF = {
    "numba": "track",
    "llvmlite": "track",
    "scipy": "track",
    "threadpoolctl": "track",
    "PIL": "track",
    "matplotlib": "plot",
    "sklearn": "learn",
    "skimage": "learn",
    "nats": "cluster",
    "dask": "dask",
    "distributed": "dask",
    "aiohttp": "hub",
    "prometheus_client": "hub",
    "paho": "mqtt",
    "scapy": "frames",
    "filterpy": "bench",
    "pandas": "bench",
}


class MissingExtraError(FtmError, ImportError):
    """An optional library is not installed."""


def explain(error: ModuleNotFoundError) -> Exception:
    """The same failure with the extra to install, if it concerns an optional library."""
    library = (error.name or "").partition(".")[0]
    if library not in _EXTRA_OF:
        return error
    extra = _EXTRA_OF[library]
    return MissingExtraError(
        f"this needs {library}, which comes with the extra '{extra}'. "
        f'In the ftmstack checkout, run: pip install ".[{extra}]" (or ".[all]" for everything)'
    )


def load(reference: str) -> Any:
    """Import ``package.module:name`` now."""
    module, _, name = reference.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except ModuleNotFoundError as error:
        raise explain(error) from None


def lazy_exports(
    package: str, names_in: Mapping[str, str]
) -> tuple[list[str], Callable[[str], Any]]:
    """A package's ``__all__``, and a ``__getattr__`` that imports each name on first use."""
    module_of = {name: module for module, names in names_in.items() for name in names.split()}

    def export(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return load(f"{package}.{module_of[name]}:{name}")

    return sorted(module_of), export

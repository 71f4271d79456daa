"""The one way to compile a hot loop: ``@kernel``, which is numba with a cache on disk."""

import copy
import functools
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, compiler, runtime

F = TypeVar("F", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
_ENGINE = Path(__file__).parent
_ENGINE_IMPORT = re.compile(rb"^from ftm_engine\.([\w.]+) import", re.MULTILINE)


def kernel(function: F) -> F:
    """Compile on first use. Division by zero gives inf or NaN, as in numpy."""
    return _compiled(function)


def inline_kernel(function: F) -> F:
    """A small kernel that is merged into its callers, which spares the cost of passing arrays."""
    return _compiled(function, inline="always")


def lean_kernel(function: F) -> F:
    """A kernel that makes no array, and so need not count references to the ones it is given."""
    return _compiled(function, _nrt=False, forceinline=True)


def inner_kernel(function: F) -> F:
    """A kernel that only other kernels call, and that makes no array. It compiles fastest.

    It gets no entry from Python and no cache of its own, and is not compiled again for each
    constant that it is called with.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "no_rewrites": True}
    dispatcher = numba.njit(error_model="numpy", _nrt=False, **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._compiler.pipeline_class = _InnerCompiler
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda arguments, keywords: resolve(
            tuple(map(numba.types.unliteral, arguments)), keywords
        )
    return cast(F, dispatcher)


def _compiled(function: F, **options: Any) -> F:
    dispatcher = numba.njit(error_model="numpy", nogil=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            _warn_of_no_cache()
    return cast(F, dispatcher)


class _InnerLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into its callers, and so needs no optimised machine code of
    its own. numba would make that anew at each level of nesting."""

    @property
    def codegen(self) -> Any:
        """Without machine code there is no environment to set."""
        inert = copy.copy(self._codegen)
        inert.set_env = lambda name, environment: None
        return inert

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _InnerLibrary(target.codegen(), "inner"), *others)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache, with two changes.

    It goes stale when any engine module that the kernel's module imports changes; numba watches
    only the kernel's own file. And a hit does not load numba's whole compiler, which would take
    longer than tracking a recording.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(sys.modules[function.__module__].__file__ or "")
        self._cache_file._source_stamp = _digest_with_imports(source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        runtime.rtsys.initialize(context)
        overload = self._load_overload(signature, context)
        if overload is None:
            _announce_compiling()
            context.refresh()
        return overload

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except OSError:
            _warn_of_no_cache()


@functools.cache
def _digest_with_imports(source: Path) -> str:
    texts: dict[Path, bytes] = {}
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in texts and path.is_file():
            texts[path] = path.read_bytes()
            for module in _ENGINE_IMPORT.findall(texts[path]):
                pending.append(_ENGINE / (module.decode().replace(".", "/") + ".py"))
    return hashlib.sha256(b"".join(texts.values())).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    _log.info("Compiling the numerical kernels for this machine; later runs load them from disk.")


@functools.cache
def _warn_of_no_cache() -> None:
    _log.warning("Compiled kernels cannot be saved. Set NUMBA_CACHE_DIR to a writable folder.")

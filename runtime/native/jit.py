"""Compilation by numba: late, cached on disk, and unharmed by a damaged cache.

Generated kernels are C functions, which the drivers call by address. So a driver is compiled once
for all models, and a new model compiles only its own equations. Where those are plain formulas,
they go to LLVM directly.
"""

import ast
import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, cast

import llvmlite.binding
import numba
from numba import extending, types

from popc.runtime.errors import ArgumentError
from popc.runtime.native import formulas, objects
from popc.runtime.native.numba_internals import (
    caching_in,
    checks_bounds,
    is_jit_disabled,
    known_options,
    linked_only,
    optimised_once,
    target_cpu,
)
from popc.runtime.native.passes import CAN_OPTIMISE, as_one_function
from popc.runtime.runs.memory import collecting_seldom, on_roomy_stack
from popc.runtime.runs.stages import stage

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the one fastmath flag used: the others lose NaN, infinity or accuracy.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# Drivers allocate nothing, so they can do without reference counts in their inner loops.
_DRIVER_OPTIONS: dict[str, Any] = _OPTIONS | known_options(_nrt=False, no_cfunc_wrapper=True)
_NO_WRAPPERS = known_options(no_cpython_wrapper=True, no_cfunc_wrapper=True)
_LINKED_ONLY = linked_only()

_DOUBLES = types.CPointer(types.float64)
# (t, values, parameters, out)
POINT = types.void(types.float64, _DOUBLES, _DOUBLES, _DOUBLES)
# (units, count, start, shared, noise, weights, sums)
BLOCK = types.void(
    _DOUBLES, types.intp, types.intp, _DOUBLES, types.CPointer(types.float32), _DOUBLES, _DOUBLES
)
# (normals, state, first unit, count, step, most steps, stream, seed, units, rows), to the number of
# steps drawn. That many rows of the units come in from memory while their noise is computed.
NOISE = types.int64(
    types.CPointer(types.float32),
    types.CPointer(types.int64),
    *[types.int64] * 6,
    _DOUBLES,
    types.int64,
)
# (the population's table, units, count, shared, noise, weights, sums, scratch, key of the random
# numbers, number of the block, whether it is a prediction)
EVENTFUL = types.void(
    types.CPointer(types.int64),
    _DOUBLES,
    types.intp,
    _DOUBLES,
    types.CPointer(types.float32),
    *[_DOUBLES] * 3,
    *[types.int64] * 3,
)
# A generated module holds its own text under this name.
SOURCE = "__source__"
# From its own symbol and a kernel's definition: a function's intermediate code, and the kernels,
# made of that one's formulas, which it calls by their names.
Caller = Callable[[str, ast.FunctionDef], tuple[str, Sequence[ast.FunctionDef]]]


class CodeCache(NamedTuple):
    # The folder for the machine code of some key, or None if there can be none.
    folder_for: Callable[[object], Path | None]
    report_failure: Callable[[Exception], None]


_cache: CodeCache | None = None
_compiling = threading.RLock()


def use_cache(cache: CodeCache) -> None:
    """Keep machine code there from now on.

    numba notices only edits to a function's own file, so the folders have to change with the rest
    of the runtime's source.
    """
    global _cache
    _cache = cache


def require_compiler() -> None:
    """Kernels call each other by address, which interpreted functions do not have."""
    if is_jit_disabled():
        raise ArgumentError("popc cannot run without numba's compiler. Unset NUMBA_DISABLE_JIT.")


def _cache_key(function: Callable[..., Any]) -> object:
    """Machines that share a cache must not share a folder: numba numbers its files with no lock."""
    versions = numba.__version__, llvmlite.__version__
    return function.__module__, function.__name__, versions, target_cpu(), checks_bounds()


@contextmanager
def _at_work() -> Iterator[None]:
    """For one thread at a time."""
    with _compiling, stage("compiling"), collecting_seldom():
        yield


def _compile(function: Callable[..., Any], declare: Callable[..., Any]) -> Any:
    """Apply numba's decorator `declare(cache=…)`, with a cache folder for `function` alone."""
    with _at_work():
        has_file = os.path.exists(function.__code__.co_filename)
        folder = _cache.folder_for(_cache_key(function)) if _cache and has_file else None
        if _cache is None or folder is None:
            return on_roomy_stack(declare(cache=False), function)
        try:
            return _compile_in(folder, function, declare)
        except Exception as failure:
            # A fault that is not the cache's is raised again by this build.
            compiled = declare(cache=False)(function)
            _cache.report_failure(failure)
            return compiled


def _compile_in(folder: Path, function: Callable[..., Any], declare: Callable[..., Any]) -> Any:
    def attempt() -> Any:
        folder.mkdir(exist_ok=True)
        # numba would turn from a folder that it cannot write to one of its own.
        tempfile.TemporaryFile(dir=folder).close()
        with caching_in(folder) as is_cached:
            return on_roomy_stack(declare(cache=is_cached), function)

    if any(folder.iterdir()):
        try:
            return attempt()
        except Exception:
            # Unpickling a damaged file can raise anything.
            shutil.rmtree(folder, ignore_errors=True)
    return attempt()


class Kernel:
    """A C function, compiled when its address is first asked for.

    One kernel calls another by its linker symbol, which survives in the cache as no address would.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        signature: Any,
        calls: Sequence["Kernel"],
        has_short_loops: bool = False,
    ) -> None:
        self._options = _OPTIONS | (optimised_once(True) if has_short_loops else {})
        self.function, self._signature, self._calls = function, signature, calls
        self.symbol = f"popc.{function.__module__}.{function.__name__}"
        self._callers: dict[str, int | None] = {}

    @cached_property
    def _compiled(self) -> Any:
        for callee in self._calls:
            callee.link()
        declare = partial(numba.cfunc, self._signature, **self._options)
        return _compile(self.function, declare)

    @cached_property
    def address(self) -> int:
        return self._without_numba() or int(self._compiled.address)

    def link(self) -> str:
        llvmlite.binding.add_symbol(self.symbol, self.address)
        return self.symbol

    def written_into(self, key: object, caller: Caller, own: Mapping[Any, str]) -> int | None:
        """The address of a function that holds this kernel's code in place of calls to it, or None
        if the kernel is more than formulas.

        `key` has to tell the `caller` from every other. For some of the library's functions, the
        caller's module may have its `own`, whose symbols are given.
        """
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        with _compiling:
            if name not in self._callers:
                self._callers[name] = self._caller_address(name, caller, own)
        return self._callers[name]

    def _caller_address(self, name: str, caller: Caller, own: Mapping[Any, str]) -> int | None:
        if self._calls or not CAN_OPTIMISE or (called := self._called_by_formulas()) is None:
            return None
        symbol, library = f"{self.symbol}.{name}", {**formulas.LIBRARY, **own}

        def build() -> bytes | None:
            shared = {x: _inlinable(f) for x, f in called.items() if f not in library}
            callees = {x: library.get(f) or shared[x].native_name for x, f in called.items()}
            if not formulas.translated(self._definition, self.symbol, callees):
                return None
            text, kernels = caller(symbol, self._definition)
            parts = [formulas.translated(each, each.name, callees) or "" for each in kernels]
            parts += [each.inspect_llvm() for each in shared.values()]
            return objects.built(as_one_function([text, *parts], symbol, target_cpu()))

        return _loaded((_cache_key(self.function), name), symbol, build)

    def _without_numba(self) -> int | None:
        """The address of a generated point kernel, if it is only formulas."""
        if (called := self._called_by_formulas()) is None:
            return None
        callees = {each: _callee(function) for each, function in called.items()}
        for each in self._calls:
            each.link()

        def build() -> bytes | None:
            text = formulas.translated(self._definition, self.symbol, callees)
            return objects.built(text) if text else None

        return _loaded(_cache_key(self.function), self.symbol, build)

    def _called_by_formulas(self) -> dict[str, Any] | None:
        """The functions that a generated point kernel calls, if all are of doubles or tables."""
        known = self.function.__globals__
        called = {each: known.get(each) for each in self.function.__code__.co_names}
        others = (each for each in called.values() if not hasattr(each, formulas.TABLE_WRITER))
        is_plain = self._signature is POINT and all(map(_is_of_doubles, others))
        return called if is_plain and SOURCE in known and objects.CAN_LINK else None

    @property
    def _definition(self) -> ast.FunctionDef:
        return formulas.definitions(self.function.__globals__[SOURCE])[self.function.__name__]


def _loaded(key: object, symbol: str, build: Callable[[], bytes | None]) -> int | None:
    """The address of a function in machine code that the cache has, or else that can be built."""
    with _at_work():
        folder = _cache.folder_for(key) if _cache else None
        if (code := objects.kept_in(folder) if folder else None) is None:
            if (code := build()) is None:
                return None
            _keep(folder, code)
        return objects.loaded(code, symbol)


def _is_of_doubles(function: Any) -> bool:
    kinds = set(getattr(function, "__annotations__", {}).values())
    return kinds == {float} or function in formulas.LIBRARY


@cache
def _shared_kernel(function: Any) -> Kernel:
    return Kernel(function, _of_doubles(function), ())


def _inlinable(function: Any) -> Any:
    """Compiled anew, since what numba loads from its cache has no intermediate code to show."""
    return numba.cfunc(_of_doubles(function), **_OPTIONS)(function)


def _of_doubles(function: Any) -> Any:
    return types.float64(*[types.float64] * function.__code__.co_argcount)


def _callee(function: Any) -> str | formulas.TableWriter:
    writer: formulas.TableWriter | None = getattr(function, formulas.TABLE_WRITER, None)
    return writer or formulas.LIBRARY.get(function) or _shared_kernel(function).link()


def _keep(folder: Path | None, code: bytes) -> None:
    if _cache and folder:
        try:
            objects.keep_in(folder, code)
        except OSError as failure:
            _cache.report_failure(failure)


def numba_kernel(signature: Any, *calls: Kernel) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, signature, calls)


def compile_kernels(items: Iterable[object]) -> None:
    """Those of a module's items that are kernels, now rather than on first use."""
    for each in items:
        if isinstance(each, Kernel):
            _ = each.address


class Driver(Generic[P, R]):
    """A function called from Python that releases the GIL, compiled for its first arguments."""

    def __init__(self, function: Callable[P, R], has_short_loops: bool = False) -> None:
        self._function, self._has_short_loops = function, has_short_loops
        self._compiled: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with _compiling:
            if self._compiled is None:
                signature = tuple(numba.typeof(argument) for argument in args)
                options = _DRIVER_OPTIONS | optimised_once(self._has_short_loops)
                declare = partial(numba.njit, [signature], nogil=True, **options)
                self._compiled = _compile(self._function, declare)
        return self._compiled(*args, **kwargs)


def helper(function: F) -> F:
    """Mark a function that only compiled code calls."""
    return cast(F, numba.njit(**_DRIVER_OPTIONS | _NO_WRAPPERS | _LINKED_ONLY)(function))


def inlined(function: F) -> F:
    """The same for a function whose call would cost more than its work."""
    return cast(
        F, numba.njit(forceinline=True, **_DRIVER_OPTIONS | _NO_WRAPPERS | _LINKED_ONLY)(function)
    )


def merged(function: F) -> F:
    """The same for a function with one caller, into which it is merged before it is compiled."""
    return cast(F, numba.njit(inline="always", **_DRIVER_OPTIONS)(function))


def jitable(function: F) -> F:
    """Mark a function that compiled code calls, and that stays a Python function too.

    Unlike the others, it is not compiled anew for each constant that it is called with, and a
    closure that holds it can be cached.
    """
    return cast(
        F, extending.register_jitable(forceinline=True, **_OPTIONS | _LINKED_ONLY)(function)
    )


def allocating(function: F) -> F:
    """Mark a function that only kernels call, and that may make arrays."""
    return cast(F, numba.njit(**_OPTIONS | _NO_WRAPPERS)(function))

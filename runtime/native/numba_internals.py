"""All that popc uses of numba beyond its documented interface.

Each use has a test of its own, and a fallback that gives the same results more slowly. The upper
bound on numba's version in pyproject.toml is the last one for which those tests have passed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba import extending, types


def _internal(path: str) -> Any:
    """What numba has at a dotted path, or None."""
    found = numba
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def known_options(**options: bool) -> dict[str, bool]:
    """Those that this numba has. They leave out reference counts and wrappers, to save time."""
    return {x: on for x, on in options.items() if _internal(f"core.cpu.CPUTargetOptions.{x}")}


def checks_bounds() -> bool:
    return bool(_internal("config.BOUNDSCHECK"))


def is_jit_disabled() -> bool:
    return bool(_internal("config.DISABLE_JIT"))


def target_cpu() -> tuple[str, str]:
    """The name and the features of the processor that code is compiled for.

    Where LLVM cannot read the features, numba compiles for none.
    """
    features = _internal("config.CPU_FEATURES")
    if features is None:
        of_host = _internal("core.codegen.get_host_cpu_features") or _host_features
        try:
            features = of_host()
        except (RuntimeError, OSError):
            features = ""
    return _internal("config.CPU_NAME") or llvmlite.binding.get_host_cpu_name(), features


def _host_features() -> str:
    """Unlike numba's own function, this does not heed NUMBA_ENABLE_AVX."""
    return str(llvmlite.binding.get_host_cpu_features().flatten())


@contextmanager
def caching_in(folder: Path) -> Iterator[bool]:
    """Whether functions that are declared meanwhile keep their machine code in this folder."""
    users_folder = _internal("config.CACHE_DIR")
    if users_folder is None:
        yield False
        return
    numba.config.CACHE_DIR = str(folder)
    try:
        yield True
    finally:
        numba.config.CACHE_DIR = users_folder


def _pointer_from_fields(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


def _pointer_like(typing: Any, array: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], context.get_value_type(signature.return_type))

    return types.CPointer(array.dtype)(array, types.intp), generate


def element_pointer() -> Any:
    """A compiled function (array, index) to an element's address, as if the array were flat."""
    if _internal("core.base.BaseContext.make_array"):
        return extending.intrinsic(_pointer_from_fields)
    typed = extending.intrinsic(_pointer_like)

    def pointer(array: Any, index: int) -> Any:
        return typed(array, numba.intp(array.ctypes.data) + index * array.itemsize)

    return extending.register_jitable(pointer)


def _row_from_fields(typing: Any, table: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.mul(arguments[1], width)])

    return types.CPointer(table.dtype)(table, types.intp), generate


def _entries_from_fields(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


def _moved_pointer(typing: Any, pointer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), generate


def plain_views() -> tuple[Any, Any, Any]:
    """Compiled functions for a table's row, a vector's entries, and an address in either.

    The first two give pointers, which take no negative index. numba compiles an access through one
    ten times as fast as one to an array. Where bounds are checked, they give arrays.
    """
    if _internal("core.base.BaseContext.make_array") and not checks_bounds():
        row, entries, address = _row_from_fields, _entries_from_fields, _moved_pointer
        return extending.intrinsic(row), extending.intrinsic(entries), extending.intrinsic(address)
    # Without reference counts, no function of its own may return a view.
    merged = numba.njit(inline="always")
    return merged(lambda table, index: table[index]), merged(lambda x: x), element_pointer()

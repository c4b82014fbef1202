"""All that popc uses of numba beyond its documented interface.

Each use has a test of its own, and a fallback that gives the same results more slowly. The upper
bound on numba's version in pyproject.toml is the last one for which those tests have passed.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import llvmlite.binding
import numba
from llvmlite import ir
from numba import extending, types

from popc.runtime.native.passes import CAN_OPTIMISE, optimise_module

T = TypeVar("T", bound=type)

_WORD = ir.IntType(32)


def _internal(path: str) -> Any:
    """What numba has at a dotted path, or None."""
    found = numba
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def known_options(**options: bool) -> dict[str, bool]:
    """Those that this numba has. They leave out reference counts and wrappers, to save time."""
    return {x: on for x, on in options.items() if _internal(f"core.cpu.CPUTargetOptions.{x}")}


def linked_only() -> dict[str, Any]:
    """Options for a function that only compiled code calls.

    numba would optimise it and make its machine code, which is never run: each caller links a copy
    of its intermediate code, and does both again.
    """

    def finish(library: Any) -> None:
        library._finalize_dynamic_globals()
        library._finalized = True

    # Only machine code has a place for the function's Python objects, and there are none.
    no_engine = SimpleNamespace(set_env=lambda *_: None)
    return _with_library(
        _optimize_final_module=lambda _: None,
        _finalize_final_module=finish,
        _optimize_functions=_set_data_layout,
        codegen=property(lambda library: no_engine if library._finalized else library._codegen),
    )


def optimised_once(has_short_loops: bool) -> dict[str, Any]:
    """Options for a driver. numba makes three rounds of passes, to be rid of reference counts."""

    def optimise(library: Any) -> None:
        for function in library._final_module.functions:
            # The wrapper that unpacks Python's arguments is long, and runs once for each call.
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        optimise_module(library._final_module, library.codegen._tm, has_short_loops)

    return _with_library(_optimize_final_module=optimise, _optimize_functions=_set_data_layout)


def _set_data_layout(library: Any, module: Any) -> None:
    """All that is needed of numba's passes over single functions, which the module's repeat."""
    module.data_layout = library.codegen._data_layout


def _with_library(**replaced: Any) -> dict[str, Any]:
    """Options that change methods of the library which holds a function's code."""
    compiler, library = (
        _internal("core.compiler.Compiler"),
        _internal("core.codegen.JITCodeLibrary"),
    )
    if not (CAN_OPTIMISE and compiler and all(hasattr(library, name) for name in replaced)):
        return {}
    changed = type("Library", (library,), replaced)

    def compile_extra(self: Any, function: Any) -> Any:
        self.state.library = changed(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return compiler.compile_extra(self, function)

    return {"pipeline_class": type("Compiler", (compiler,), {"compile_extra": compile_extra})}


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
        features = _asked(_internal("core.codegen.get_host_cpu_features") or _host_features)
    return _internal("config.CPU_NAME") or _asked(llvmlite.binding.get_host_cpu_name), features


@cache
def _asked(of_host: Callable[[], str]) -> str:
    """Once, since a virtual machine takes half a millisecond to answer."""
    try:
        return of_host()
    except (RuntimeError, OSError):
        return ""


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


class _Reference(types.Type):  # type: ignore[misc]
    """The address of a named tuple, which lies on the stack for as long as a driver runs."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"&{record}")


def by_reference(record: T) -> T:
    """Let drivers pass a kind of named tuple as one address. They can only read its fields by name.

    numba would pass seven words or more for each of its arrays, at every call of a helper. Writing
    those and optimising them away takes much of the time of a compilation.
    """

    def type_of(value: Any, context: Any) -> _Reference:
        fields = [extending.typeof_impl(each, context) for each in value]
        return _Reference(types.BaseTuple.from_types(fields, record))

    if _register_references():
        extending.typeof_impl.register(record, type_of)
    return record


@cache
def _register_references() -> bool:
    template = _internal("core.typing.templates.AttributeTemplate")
    if template is None:
        return False
    extending.register_model(_Reference)(extending.models.OpaqueModel)

    def field_type(_: Any, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.record.fields, reference.record, strict=True)).get(name)

    members = {"key": _Reference, "generic_resolve": field_type}
    extending.infer_getattr(type("Fields", (template,), members))
    extending.lower_getattr_generic(_Reference)(_read_field)
    extending.unbox(_Reference)(_put_on_stack)
    return True


def _put_on_stack(reference: _Reference, given: Any, unboxing: Any) -> Any:
    native, builder = unboxing.unbox(reference.record, given), unboxing.builder
    with builder.goto_entry_block():
        place = builder.alloca(native.value.type)
    builder.store(native.value, place)
    address = builder.bitcast(place, unboxing.context.get_value_type(reference))
    return extending.NativeValue(address, native.is_error, native.cleanup)


def _read_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    record, index = reference.record, reference.record.fields.index(name)
    place = builder.bitcast(address, context.get_value_type(record).as_pointer())
    value = builder.load(builder.gep(place, [_WORD(0), _WORD(index)], inbounds=True))
    # numba's wrapper has stored the tuple before it calls the driver, which it never inlines.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, record[index], value)
    return value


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

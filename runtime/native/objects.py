"""Machine code that LLVM makes without numba: how it is built, kept in a file, and loaded."""

import hashlib
import os
import platform
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from popc.runtime.native.numba_internals import target_cpu

# Elsewhere, linking takes settings and symbols that only numba knows.
CAN_LINK = sys.platform == "linux" and platform.machine() == "x86_64"

_FILE = "k.o"
_DIGEST_SIZE = hashlib.sha256().digest_size


def _new_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*target_cpu(), reloc="static", jit=True)


_machine = cache(_new_machine)


@cache
def _linker() -> Any:
    # It takes over the machine that it is given.
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine())


@cache
def can_fuse() -> bool:
    """Whether LLVM has an instruction for a fused multiply-add, and calls no library for one."""
    intermediate = """
        declare double @llvm.fma.f64(double, double, double)
        define double @probe(double %x, double %y, double %z) {
            %result = call double @llvm.fma.f64(double %x, double %y, double %z)
            ret double %result
        }
    """
    with llvm.parse_assembly(intermediate) as module:
        module.triple = _machine().triple
        return not re.search(r"(?<![a-z])fma\b", _machine().emit_assembly(module))


def built(intermediate: str) -> bytes:
    with llvm.parse_assembly(intermediate) as module:
        module.triple, module.data_layout = _machine().triple, str(_machine().target_data)
        module.verify()
        return bytes(_machine().emit_object(module))


def loaded(code: bytes, symbol: str) -> int:
    """The address of a function in it, for as long as the process lasts."""
    _linker().add_object_file(llvm.ObjectFileRef.from_data(code))
    _linker().finalize_object()
    return int(_linker().get_function_address(symbol))


def kept_in(folder: Path) -> bytes | None:
    """None if there is none, or if it is damaged."""
    with suppress(OSError):
        content = (folder / _FILE).read_bytes()
        digest, code = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if hashlib.sha256(code).digest() == digest:
            return code
    return None


def keep_in(folder: Path, code: bytes) -> None:
    handle, temporary = tempfile.mkstemp(dir=folder)
    try:
        with open(handle, "wb") as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(temporary, folder / _FILE)
    finally:
        Path(temporary).unlink(missing_ok=True)

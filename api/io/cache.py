"""The user's cache of generated source and machine code. Losing or damaging it only costs time.

sources/KEY.json          generated source, keyed by the model and by all of popc's code
runtime-HASH/kernels/     the same kernels as modules, which numba needs as files
runtime-HASH/machine/     numba's machine code; HASH covers popc's runtime and numba's version
"""

import atexit
import hashlib
import json
import os
import shutil
import sys
import types
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

import popc.compiler
import popc.dsl
import popc.runtime
from popc.io.files import replacing
from popc.runtime.errors import warn

_DEFAULT_MB = 256
_RUNTIMES = "runtime-" + "[0-9a-f]" * 16
_ENTRIES = (
    f"sources/{'[0-9a-f]' * 32}.json",
    f"{_RUNTIMES}/kernels/*.py",
    f"{_RUNTIMES}/machine/*/*",
)


def folder() -> Path:
    return Path(os.environ.get("POPC_CACHE_DIR") or platformdirs.user_cache_dir("popc")).absolute()


def is_private() -> bool:
    """What the cache holds is run, so nobody else may be able to write to it."""
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder().stat()
    except OSError:
        return False
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002):
        warn(f"the cache {folder()} is not yours alone, so it is not used. Set POPC_CACHE_DIR.")
        return False
    return True


@dataclass(frozen=True)
class Usage:
    folder: Path
    entries: int
    bytes: int
    most_bytes: int


def _most_bytes() -> int:
    text = os.environ.get("POPC_CACHE_MB", "")
    return 2**20 * (int(text) if text.isdecimal() else _DEFAULT_MB)


def _entries() -> list[tuple[float, int, Path]]:
    """The time of last use, the size and the path of all that popc has put there, and no more."""
    found = []
    for path in (path for pattern in _ENTRIES for path in folder().glob(pattern)):
        with suppress(OSError):
            files = [x for x in path.rglob("*") if x.is_file()] if path.is_dir() else [path]
            found.append((path.stat().st_mtime, sum(each.stat().st_size for each in files), path))
    return found


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def cache_usage(*, clear: bool = False) -> Usage:
    """The cache's `folder`, `entries`, `bytes` and `most_bytes`, after clearing it if asked."""
    for path in [*folder().glob(_ENTRIES[0]), *folder().glob(_RUNTIMES)] if clear else ():
        _remove(path)
    entries = _entries()
    return Usage(folder(), len(entries), sum(size for _, size, _ in entries), _most_bytes())


def _trim() -> None:
    """Down to the bound, oldest first. A process that has added something does it at its exit."""
    total = 0
    for _, size, path in sorted(_entries(), reverse=True):
        total += size
        if total > _most_bytes():
            _remove(path)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


@cache
def _code_digest(package: types.ModuleType) -> str:
    root = Path(package.__path__[0])
    files = sorted(path for pattern in ("*.py", "*.lark") for path in root.rglob(pattern))
    return hashlib.sha256(b"\0".join(x.read_bytes().replace(b"\r", b"") for x in files)).hexdigest()


def code_digest() -> str:
    return digest([_code_digest(package) for package in (popc.dsl, popc.compiler, popc.runtime)])


def remembered(key: object, compute: Callable[[], Any]) -> Any:
    """The JSON data that `compute` returned for this key and this version of popc."""
    path = folder() / "sources" / f"{digest(key, code_digest())}.json"
    if not is_private():
        return compute()
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        if stored["digest"] == digest(path.name, stored["value"]):
            return stored["value"]
    value = compute()
    _write(path, json.dumps({"digest": digest(path.name, value), "value": value}).encode())
    return value


def runtime_folder() -> Path:
    import numba

    return folder() / f"runtime-{digest(_code_digest(popc.runtime), numba.__version__)[:16]}"


def kernel_module(source: str) -> dict[str, Any]:
    """The namespace of generated kernels, whose machine code is cached from now on."""
    from popc.runtime.native.jit import use_cache_folder

    root = runtime_folder()
    is_usable = is_private()
    use_cache_folder(root / "machine" if is_usable else None)
    name = f"popc_kernels_{digest(source)}"
    if name not in sys.modules:
        path, content = root / "kernels" / f"{name}.py", source.encode()
        try:
            is_current = path.read_bytes() == content
        except OSError:
            is_current = False
        if is_usable and not is_current:
            _write(path, content)
        module = types.ModuleType(name)
        # What runs is the source in hand. The file is there for numba to date its cache by.
        exec(compile(source, str(path), "exec"), vars(module))
        sys.modules[name] = module
    return vars(sys.modules[name])


def setup_module(source: str, kernels: Mapping[str, Any] = {}) -> dict[str, Any]:
    namespace = dict(kernels)
    exec(compile(source, "<generated by popc>", "exec"), namespace)
    return namespace


def _write(path: Path, content: bytes) -> None:
    atexit.unregister(_trim)
    atexit.register(_trim)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(content)

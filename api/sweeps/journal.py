"""The finished points of a sweep that is under way, kept beside its file.

The first line says which sweep it is, and each further one is an outcome, in JSON. Lines are only
ever added, so a kill can spoil the last one at most.
"""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from popc.runtime.errors import ComputationError
from popc.sweeps.job import Outcome

_SECONDS_BETWEEN_SYNCS = 2.0


class Journal:
    def __init__(self, output: Path) -> None:
        self.path = output.with_name(f"{output.name}.journal")

    def _lines(self) -> Iterator[dict[str, Any]]:
        with suppress(FileNotFoundError), open(self.path, "rb") as file:
            for line in file:
                with suppress(ValueError):
                    if isinstance(found := json.loads(line), dict):
                        yield found

    def header(self) -> dict[str, Any] | None:
        return next(self._lines(), None)

    def outcomes(self, fingerprint: str) -> Iterator[Outcome]:
        """Each line names its sweep, in case another has written to the same file."""
        return (each for each in self._lines() if each.get("of") == fingerprint[:8])

    @contextmanager
    def appending(self, header: dict[str, Any]) -> Iterator[Callable[[list[Outcome]], None]]:
        synced = time.monotonic()

        def add(lines: list[dict[str, Any]]) -> None:
            nonlocal synced
            try:
                file.write("".join(json.dumps(each) + "\n" for each in lines))
                file.flush()
                if time.monotonic() - synced > _SECONDS_BETWEEN_SYNCS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()
            except OSError as failure:
                raise ComputationError(
                    f"writing {self.path} failed: {failure.strerror}. The same command resumes."
                ) from None

        is_new = self.header() != header
        file = open(self.path, "w" if is_new else "a", encoding="ascii")  # noqa: SIM115
        try:
            # The empty line closes one that a kill has cut short.
            file.write("" if is_new else "\n")
            add([header] if is_new else [])
            yield lambda found: add([{"of": header["fingerprint"][:8], **each} for each in found])
        finally:
            # After a failed write, closing would fail in the same way.
            with suppress(OSError):
                file.close()

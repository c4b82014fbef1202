"""A system's generated code, as the runtime sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.native.jit import Kernel

# Told the fraction of the work that is done.
Progress = Callable[[float], None]


def no_progress(_fraction: float) -> None:
    """For callers that show none."""


@dataclass(frozen=True)
class Code:
    """The namespaces of the two modules, in which every name starts with the system's."""

    system: str
    kernels: Mapping[str, Any]
    setup: Mapping[str, Any]

    @property
    def layout(self) -> dict[str, Any]:
        layout: dict[str, Any] = self.setup[f"{self.system}_layout"]
        return layout

    def address(self, name: str) -> int:
        return int(self.kernels[f"{self.system}_{name}"].address)

    def compile_all(self) -> None:
        for each in self.kernels.values():
            if isinstance(each, Kernel):
                _ = each.address

    def call(self, name: str, *arguments: Any) -> Any:
        # The branch of an `if` that is not taken is evaluated too, and may be undefined.
        with np.errstate(all="ignore"):
            return self.setup[f"{self.system}_{name}"](*arguments)

    def table(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Floats:
        """The list that a set-up function returns, each item broadcast to `shape`."""
        items = self.call(name, *arguments)
        table = np.empty((len(items), *shape))
        for index, item in enumerate(items):
            table[index] = item
        return table

"""A compiled model with parameter values, and the record of both that goes into files."""

import json
import platform
import sys
from dataclasses import dataclass
from typing import Any

from popc._version import __version__
from popc.core.compiled import Compiled
from popc.runtime.arrays import Floats

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Setting:
    name: str
    compiled: Compiled
    # In the order of `compiled.parameter_names`.
    values: Floats

    @property
    def params(self) -> dict[str, float]:
        constants = {name: float(text) for name, text in self.compiled.outline["constants"].items()}
        return (
            dict(zip(self.compiled.parameter_names, self.values.tolist(), strict=True)) | constants
        )

    def provenance(self, kind: str, system: str) -> dict[str, Any]:
        """Attributes that say what a result is, and are enough to compute it again."""
        import llvmlite.binding
        import numba

        libraries = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "llvmlite")}
        features = numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten()
        return {
            "popc_format": FORMAT_VERSION,
            "popc_version": __version__,
            "kind": kind,
            "model_name": self.name,
            "model": self.compiled.source.text,
            "parameters": json.dumps(self.params),
            "init": json.dumps(self.compiled.inits),
            "system": system,
            "libraries": json.dumps({"python": platform.python_version(), **libraries}),
            "cpu": numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
            "cpu_features": ",".join(each[1:] for each in features.split(",") if each[:1] == "+"),
        }

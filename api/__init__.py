"""popc: a model compiler for populations of noisy, delay-coupled units."""

from popc import measures
from popc._version import __version__
from popc.core.loading import bundled_models
from popc.core.parameters import read_params
from popc.core.runs import summary
from popc.dsl.diagnostics import ModelError
from popc.io.cache import cache_usage
from popc.model import Model, import_xpp, load, loads
from popc.runtime.errors import ArgumentError, ComputationError, PopcWarning
from popc.runtime.runs.interrupts import Interrupted
from popc.stored import model_of, plot, read, repeat, resume, save
from popc.studies.entries import bundled_studies, run

__all__ = [
    "ArgumentError",
    "ComputationError",
    "Interrupted",
    "Model",
    "ModelError",
    "PopcWarning",
    "__version__",
    "bundled_models",
    "bundled_studies",
    "cache_usage",
    "import_xpp",
    "load",
    "loads",
    "measures",
    "model_of",
    "plot",
    "read",
    "read_params",
    "repeat",
    "resume",
    "run",
    "save",
    "summary",
]

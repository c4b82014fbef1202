"""popc: a model compiler for populations of noisy, delay-coupled units."""

from popc import measures
from popc._version import __version__
from popc.core.parameters import read_params
from popc.core.runs import model_of, plot, save, summary
from popc.dsl.diagnostics import ModelError
from popc.model import Model, bundled_models, load, loads
from popc.runtime.errors import ArgumentError, ComputationError, PopcWarning
from popc.runtime.runs.interrupts import Interrupted
from popc.stored import read, repeat, resume
from popc.studies.entries import bundled_studies, cache_usage, import_xpp, run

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

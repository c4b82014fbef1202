"""Functions of the package whose work is imported only when they are called."""

from typing import TYPE_CHECKING, Any

from popc.io import cache
from popc.io.files import PathLike, check_writable, write_text
from popc.io.progress import ProgressOption

if TYPE_CHECKING:
    from popc.studies.run import Report


def run(
    study: PathLike,
    output: PathLike | None = None,
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: ProgressOption = False,
) -> "Report":
    """Run a study file, or a bundled study, into a folder of data, figures and report.html."""
    from popc.studies.run import run_study

    return run_study(study, output, quick, progress, {"workers": workers, "scheduler": scheduler})


def bundled_studies() -> dict[str, str]:
    """The bundled studies' names, each with its title."""
    from popc.studies import study

    return study.bundled_studies()


def cache_usage(*, clear: bool = False) -> cache.Usage:
    """The cache's `folder`, `entries`, `bytes` and `most_bytes`, after clearing it if asked."""
    return cache.usage(clear)


def import_xpp(path: PathLike, output: PathLike | None = None, *, as_unit: bool = False) -> str:
    """An XPPAUT file as the text of a model, or of a population of it, saved if given a path."""
    from popc.tasks.exchange import imported

    target = output and check_writable(output, (".pop",))
    text = imported(path, as_unit)
    if target:
        write_text(target, text)
    return text

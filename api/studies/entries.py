"""What the package offers of studies. Their work is imported only when they are called."""

from typing import TYPE_CHECKING, Any

from popc.core.loading import BUNDLED
from popc.io.files import PathLike
from popc.io.progress import ProgressOption, showing
from popc.io.yaml_files import read_yaml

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

    with showing(progress):
        return run_study(study, output, quick, progress, workers=workers, scheduler=scheduler)


def bundled_studies() -> dict[str, str]:
    """The bundled studies' names, each with its title."""
    return {path.stem: str(read_yaml(path)["title"]) for path in sorted(BUNDLED.glob("*.yaml"))}

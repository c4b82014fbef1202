"""Running a study. An analysis that fails is noted in the report, and the others go on."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from popc.dsl.diagnostics import ModelError
from popc.io.files import PathLike, check_writable, make_folder, write_text
from popc.io.progress import ProgressOption, reporting
from popc.plots.style import Amended
from popc.results.result import Table, plain
from popc.runtime.errors import ArgumentError, ComputationError, collecting_warnings
from popc.runtime.runs.options import check_whole
from popc.studies.claims import Claim, claim_of
from popc.studies.commands import execute
from popc.studies.overlays import draw_overlays
from popc.studies.page import Shown, page
from popc.studies.study import Analysis, Case, read_study


@dataclass(frozen=True, repr=False)
class Report:
    path: Path
    claims: list[Claim] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        claims = [vars(each) for each in self.claims]
        return dict(plain({**vars(self), "path": str(self.path), "claims": claims}))

    def _tables(self) -> list[Table]:
        rows = [[x.what, x.paper, x.popc, "agrees" if x.agrees else "DIFFERS"] for x in self.claims]
        claims = [Table("", ["", "paper", "popc", ""], rows, 7)] * bool(rows)
        return [*claims, Table(f"The report is {self.path}.")]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(each.as_html() for each in self._tables())


def run_study(
    source: PathLike,
    output: PathLike | None,
    quick: bool,
    progress: ProgressOption,
    workers: dict[str, Any],
) -> Report:
    check_whole("workers", 1 if workers["workers"] is None else workers["workers"], 1)
    study = read_study(source, quick)
    folder = make_folder(Path("build", study.name + "-quick" * quick) if output is None else output)
    report = Report(check_writable(folder / "report.html"))
    cases = [(each, case) for each in study.analyses for case in each.cases]
    shown: dict[str, list[Shown]] = {each.name: [] for each in study.analyses}
    with reporting(progress, f"running {study.name}") as tell:
        for done, (analysis, case) in enumerate(cases):
            tell(done / len(cases))
            own = shown[analysis.name]
            stem = folder / (analysis.name + f"-{len(own) + 1}" * (len(analysis.cases) > 1))
            own.append(_run_case(analysis, case, stem, workers))
            where = ", ".join(filter(None, [analysis.title, case.label]))
            report.claims.extend(own[-1].claims)
            report.failures.extend(f"{where}: {each}" for each in own[-1].failures)
            report.warnings.extend(f"{where}: {each}" for each in own[-1].warnings)
    write_text(report.path, page(study, shown))
    return report


def _run_case(analysis: Analysis, case: Case, stem: Path, workers: dict[str, Any]) -> Shown:
    with collecting_warnings() as warnings:
        shown = Shown(case.label, warnings)
        try:
            product = execute(
                analysis.command, case.model, case.options, stem.with_suffix(".nc"), workers
            )
            shown.tables.extend(product.tables)
            rows = [
                x for x in analysis.paper if x.get("case", analysis.cases[0].label) == case.label
            ]
            data = product.data() if rows else {}
            shown.claims.extend(claim_of(row, data) for row in rows)
            for number, options in enumerate(map(dict, analysis.plots), 1):
                path = stem.with_name(stem.name + f"-figure-{number}" * (number > 1) + ".png")
                product.plot(
                    Amended(path, partial(draw_overlays, options.pop("overlay", []))), **options
                )
                shown.figures.append(path)
        except (ArgumentError, ComputationError, ModelError) as failure:
            shown.failures.append(str(failure))
    return shown

"""A run with its summary and some measures, as `simulate` prints it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popc.core.densities import as_entry, grid_note
from popc.core.node_tables import rows_of
from popc.core.runs import Run
from popc.io.tables import Table, plain
from popc.measures import measure
from popc.runtime.runs.stages import stage


@dataclass(frozen=True)
class MeasuredRun:
    run: Run
    # By quantity, then by measure.
    measures: dict[str, dict[str, Any]]

    @staticmethod
    @stage("measuring")
    def of(
        run: Run, names: Sequence[str], quantities: Sequence[str], threshold: float | None
    ) -> "MeasuredRun":
        found = measure(run.dataset(), names, quantities, threshold=threshold) if names else {}
        return MeasuredRun(run, found)

    def tables(self) -> list[Table]:
        summary = self.run.summarised().tables()
        measures = [_measures_table(self.measures)] if self.measures else []
        return [*summary, *measures, *grid_note(self.run.recording.discretisation)]

    def to_dict(self) -> dict[str, Any]:
        found = self.run.summarised().to_dict()
        found |= as_entry(self.run.recording.discretisation)
        return dict(plain(found | {"measures": self.measures} if self.measures else found))


def _measures_table(found: dict[str, dict[str, Any]]) -> Table:
    """An array shows its first values."""

    def cell(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        known = value[np.isfinite(value)]
        return " ".join(f"{each:.5g}" for each in known[:4]) + (" ..." if len(known) > 4 else "")

    rows = [list(map(cell, row)) for row in rows_of(found, {})]
    return Table("Measures", ["", *next(iter(found.values()))], rows, digits=6)

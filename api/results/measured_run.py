"""A run with its summary and some measures, as `simulate` prints it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from popc.core.densities import as_entry, grid_note
from popc.core.exponents import exponent_for
from popc.core.node_tables import Measured, rows_of
from popc.core.runs import Run
from popc.io.tables import Table, plain
from popc.measures import measured_with
from popc.runtime.abi import ALL_NODES
from popc.runtime.measures.nodes import Windows
from popc.runtime.runs.stages import stage


@dataclass(frozen=True)
class MeasuredRun:
    run: Run
    # By quantity, then by measure.
    measures: dict[str, dict[str, Any]]
    # The same for the averages over the nodes of those quantities.
    averages: dict[str, dict[str, Any]]

    @staticmethod
    @stage("measuring")
    def of(
        run: Run, names: Sequence[str], quantities: Sequence[str], threshold: float | None
    ) -> "MeasuredRun":
        if not names:
            return MeasuredRun(run, {}, {})
        exponent = exponent_for(names, run.bound, run.system, run.options, run.discard)
        measured = partial(measured_with, exponent, run.dataset(), names, threshold=threshold)
        found, windows = measured(quantities), Windows(run.recording, run.discard)
        whole = [x.at(ALL_NODES).name for x in windows.by_node if x.order == 1 and x.name in found]
        return MeasuredRun(run, found, measured(whole) if whole else {})

    def tables(self) -> list[Table]:
        summary = self.run.summarised().tables()
        measures = [_measures_table(self.measures, self.averages)] if self.measures else []
        return [*summary, *measures, *grid_note(self.run.recording.discretisation)]

    def to_dict(self) -> dict[str, Any]:
        summary = self.run.summarised()
        averages = {x: {**y, **self.averages.get(x, {})} for x, y in summary.averages.items()}
        found = replace(summary, averages=averages).to_dict()
        found |= as_entry(self.run.recording.discretisation)
        return dict(plain(found | {"measures": self.measures} if self.measures else found))


def _measures_table(found: Measured, averages: Measured) -> Table:
    """An array shows its first values."""

    def cell(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        known = value[np.isfinite(value)]
        return " ".join(f"{each:.5g}" for each in known[:4]) + (" ..." if len(known) > 4 else "")

    rows = [list(map(cell, row)) for row in rows_of(found, averages)]
    return Table("Measures", ["", *next(iter(found.values()))], rows, digits=6)

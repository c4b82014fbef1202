"""The runs of a comparison with their judgement, as they are shown at one node of a network."""

from dataclasses import dataclass, field
from functools import cached_property

from popc.core.runs import Run
from popc.runtime.abi import EXACT, Statistic, SystemKind
from popc.runtime.comparison.finite_size import FiniteSize
from popc.runtime.comparison.frames import Structure, with_spikes_as_compared
from popc.runtime.comparison.nodes import Standard
from popc.runtime.comparison.thresholds import Thresholds
from popc.runtime.comparison.trials import Trial
from popc.runtime.comparison.verdict import Judgement
from popc.runtime.measures.window import Window


@dataclass(frozen=True)
class ComparedRuns:
    # A mean field that broke down has no run, and one that was not finished has no trial either.
    runs: dict[SystemKind, Run]
    standard: Standard
    # That of the windows. It is None without a network.
    node: int | None
    trials: dict[SystemKind, Trial]
    judgement: Judgement
    # What to try, where the closure's verdict or the density's is not "holds".
    next_step: str | None = None
    next_step_density: str | None = None
    # Under closure lorentzian.
    thresholds: Thresholds | None = None
    # For the mean fields that settle, where the units' motion needs explaining.
    finite_size: dict[SystemKind, FiniteSize] = field(default_factory=dict)

    @property
    def exact(self) -> Window:
        return self.standard.at(self.node)[0]

    @property
    def structure(self) -> Structure:
        return self.standard.at(self.node)[1]

    def named(self, quantity: Statistic) -> Statistic:
        """One of the windows', with its node if it has one."""
        return quantity.at(self.node) if self.standard.windows.is_by_node(quantity) else quantity

    @property
    def reasons(self) -> list[str]:
        return self.judgement.reasons + self.judgement.density_reasons

    @cached_property
    def windows(self) -> dict[SystemKind, Window]:
        """Systems that share a run share its window."""
        runs = {system: each.windows for system, each in self.trials.items() if each.windows}
        at_node = {each: each.at(self.node) for each in set(runs.values())}
        return {EXACT: self.exact} | {system: at_node[each] for system, each in runs.items()}

    @cached_property
    def smooth_windows(self) -> dict[SystemKind, Window]:
        """With the rates as they are compared. Systems that share a run still do."""
        smooth = {x: with_spikes_as_compared(x, self.structure) for x in self.windows.values()}
        return {system: smooth[each] for system, each in self.windows.items()}

"""What to try where a verdict is not "holds": one sentence, fitted to the cause and the model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from popc.runtime.abi import DENSITY, MOMENTS, REDUCED, SystemKind
from popc.runtime.comparison.departures import Assumption, departures
from popc.runtime.comparison.errors import FINITE_SIZE, IRREGULAR, SHORT_RUN, SMALL
from popc.runtime.comparison.thresholds import Cause, Thresholds
from popc.runtime.comparison.trials import Trial
from popc.runtime.comparison.verdict import FEWEST_UNITS, Judgement, too_few
from popc.runtime.measures.fluctuation import ANY_FLUCTUATION
from popc.runtime.measures.window import Window

_MORE_UNITS, _LONGER = 10, 4
_AGAIN = "Run the comparison again, and let it finish."


@dataclass(frozen=True)
class Alternatives:
    """What the model allows."""

    # The parameters that are the size of a population, with their values.
    sizes: Mapping[str, float]
    # Whether the closure drops anything, and the closures of higher order that would fit.
    is_truncated: bool
    higher_closures: tuple[str, ...]
    # Whether it keeps Fourier modes, of which enough give the true limit.
    has_modes: bool
    # It is asked only where it matters, since the answer may take a derivation.
    has_density: Callable[[], bool]


@dataclass(frozen=True)
class Adviser:
    exact: Window
    trials: Mapping[SystemKind, Trial]
    judgement: Judgement
    model: Alternatives
    thresholds: Thresholds | None = None
    # The factor on all sizes that the linear-noise approximation calls enough, where it is known.
    enough: float = 0.0

    def on_closure(self) -> str | None:
        verdicts, refused = self.judgement.verdicts, self.judgement.refused
        if self.judgement.verdict == "holds":
            return None
        if MOMENTS in refused:
            return self.on_density() or "Use --system density, which needs no closure."
        if verdicts[MOMENTS] is None:
            return _AGAIN
        if verdicts[MOMENTS] != "holds":
            return self._on_moments(self.trials[MOMENTS])
        if REDUCED in refused:
            return "Use --system moments, or remove the adiabatic line."
        if verdicts[REDUCED] is None:
            return _AGAIN
        if verdicts[REDUCED] != "holds":
            return "Use --system moments instead of the reduced system."
        return self._for_few_units()

    def on_density(self) -> str | None:
        verdicts, trial = self.judgement.verdicts, self.trials.get(DENSITY)
        if DENSITY not in verdicts:
            return None
        if trial is None or trial.is_provisional:
            return _AGAIN
        if trial.window is None:
            if verdicts[MOMENTS] == "holds":
                return "Use --system moments, which agrees with the units and needs no grid."
            return "Use --system exact, which needs no grid."
        if trial.failure:
            return "Compare again with more --cells or a wider --domain, or leave both to popc."
        if verdicts[DENSITY] == "holds":
            return self._for_few_units() if too_few(self.exact) else None
        return self._for_chance(trial) or self._for_limit("the density system")

    def _on_moments(self, trial: Trial) -> str:
        verdicts, model = self.judgement.verdicts, self.model
        if verdicts.get(DENSITY) == "holds":
            return self.on_density() or "Use --system density, which agrees with the units here."
        cause = self.thresholds and self.thresholds.cause
        if cause in (Cause.THRESHOLD, Cause.UNKNOWN):
            return (
                "Move the threshold and the reset further out, to equal distances from the vertex. "
                "If they belong where they are, use --system exact."
            )
        if advice := self._for_chance(trial):
            return advice
        if cause is Cause.FINITE_SIZE and model.is_truncated:
            return f"Compare again with {self._more_units()}, to tell the closure from finite N."
        if verdicts.get(DENSITY):
            # No closure can do better than the limit that it approximates.
            return self.on_density() or _AGAIN
        is_faithful = trial.window and not (trial.warnings or self._drops_something(trial.window))
        if is_faithful or not self._smallest:
            return self._for_limit("this closure")
        higher = " and ".join(f"closure {each}" for each in model.higher_closures)
        if higher and model.has_modes:
            return f"Keep more modes, with {higher}, and compare again."
        if DENSITY not in verdicts and model.has_density():
            return "Compare again with --density, and use --system density if that holds."
        if higher:
            return f"Compare again with {higher}, and use --system exact if that does no better."
        return "Use --system exact, since no other mean field suits this model here."

    def _drops_something(self, field: Window) -> bool:
        """Modes that the units show no sign of are not missed."""
        exact, found = self.exact, list(departures(self.exact, field))
        of_modes = (Assumption.OTT_ANTONSEN, Assumption.FEW_MODES)
        modes = [each for each in found if each.assumption in of_modes]
        if any(x.size > ANY_FLUCTUATION / math.sqrt(exact.size(x.variable)) for x in modes):
            return True
        return self.model.is_truncated and not (modes and modes == found)

    def _for_chance(self, trial: Trial) -> str | None:
        """Where nothing but finite N or the length of the run speaks against the mean field."""
        if trial.has_their_attractor:
            return (
                f"Compare again with {self._more_units()}, or start on the units' attractor with "
                "--init."
            )
        causes = {each.mitigation for each in trial.errors if each.size > SMALL}
        if not causes or not causes <= {FINITE_SIZE, SHORT_RUN, IRREGULAR}:
            return None
        if FINITE_SIZE in causes:
            return f"Compare again with {self._more_units()}, to tell the error from fluctuations."
        longer = _LONGER * self.exact.times[-1]
        return f"Compare again with --time {longer:g}, since this run is too short to average."

    def _for_limit(self, what: str) -> str:
        """For a mean field that is the limit of many units."""
        if not self._smallest:
            return "Use --system exact, since there are no populations of many units to average."
        step = f", and then with --dt {dt / 2:g}" if (dt := self.exact.recording.dt) else ""
        return (
            f"Compare again with {self._more_units()}{step}, since {what} differs from the units "
            "only by their finite number and their step."
        )

    def _for_few_units(self) -> str:
        return f"Compare again with {self._more_units()}, since so few can hide an error."

    @property
    def _smallest(self) -> int:
        return min((n for n in self.exact.recording.sizes.values() if n > 1), default=0)

    def _more_units(self) -> str:
        fewest = FEWEST_UNITS / (self._smallest or FEWEST_UNITS)
        factor = max(_MORE_UNITS, math.ceil(max(fewest, self.enough)))
        settings = " ".join(f"--set {x}={factor * n:.0f}" for x, n in self.model.sizes.items())
        return f"more units ({settings})" if settings else f"{factor} times as many units"

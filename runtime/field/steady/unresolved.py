"""Where an analysis has met states that need more Fourier modes than the closure keeps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import warn
from popc.runtime.field.fourier import FourierModes

_LOST = "a solution that no density has was left out, and a true state may be missing for it"


class UnresolvedStates:
    """A diagram meets thousands of states, and warns once, with the ranges of those at fault."""

    def __init__(self, modes: Sequence[FourierModes], parameter_names: Sequence[str]) -> None:
        self._modes, self._names = modes, parameter_names
        self._depth = 0
        # Rows of parameters: of all states, and of those at fault by what they are and its effect.
        self._seen: list[Floats] = []
        self._faults: dict[tuple[FourierModes, str, str], list[Floats]] = {}

    def note(self, quantities: Floats, parameters: Floats, where: str) -> None:
        """Of an equilibrium, or of rows along a cycle."""
        for modes in self._modes:
            self._add(modes.is_unresolved(quantities).any(), (modes, where, ""), parameters)

    def note_left_out(self, quantities: Floats, parameters: Floats, of: str = "equilibria") -> None:
        for modes in self._modes:
            key = modes, f"in the search for {of}", _LOST
            self._add(modes.may_hide_a_state(quantities), key, parameters)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """An analysis that fails warns too, since too few modes may be the cause."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            self._report()

    def _add(
        self, is_faulty: bool | np.bool_, key: tuple[FourierModes, str, str], parameters: Floats
    ) -> None:
        self._seen.append(parameters.copy())
        if is_faulty:
            self._faults.setdefault(key, []).append(self._seen[-1])
        self._report()

    def _report(self) -> None:
        if self._depth:
            return
        seen, faults, self._seen, self._faults = self._seen, self._faults, [], {}
        for (modes, where, effect), rows in faults.items():
            lows, highs = np.min(rows, axis=0), np.max(rows, axis=0)
            spans = " and ".join(
                _span(self._names[i], lows[i], highs[i])
                for i in np.flatnonzero(np.ptp(seen, axis=0)).tolist()
            )
            warn(modes.too_few(f"{where}, for {spans}" if spans else where, effect))


def _span(name: str, low: float, high: float) -> str:
    first, last = f"{low:.3g}", f"{high:.3g}"
    return f"{name} = {first}" if first == last else f"{name} from {first} to {last}"

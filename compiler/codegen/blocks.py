"""The loops over a block of units.

A block is rows of ROW doubles, one column a unit: the variables, their predicted values, the spread
arguments, then the delayed variables. What all units share is taken out of the loop as `shared`
coefficients, so populations of one kind of unit get the same source, whatever their couplings.
"""

from collections.abc import Callable, Sequence

import sympy

from popc.compiler.codegen.python import ELEMENTARY, LoopCode, identifiers
from popc.compiler.ir.atoms import COUPLED, ONE, TIME, ZERO, Atom, Expr, Noise, PerUnit, Spread
from popc.compiler.ir.functions import Condition, Pulse
from popc.compiler.ir.network import Population
from popc.compiler.ir.queries import atoms_of
from popc.runtime import abi


class Hoister:
    """Replaces what does not differ between units by numbered coefficients."""

    def __init__(self, prefix: str = "c") -> None:
        self._prefix = prefix
        self.coefficients: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        terms = self.collect(expression)
        keys = sorted(terms, key=sympy.default_sort_key)
        return sympy.Add(*(self.shared(terms[key]) * self._inside(key) for key in keys))

    def shared(self, value: Expr) -> Expr:
        if value.is_number:
            return value
        symbol = sympy.Symbol(f"({self._prefix}{len(self.coefficients)})", real=True)
        return self.coefficients.setdefault(value, symbol)

    def collect(self, expression: Expr) -> dict[Expr, Expr]:
        """The shared coefficient of each per-unit term. Powers and products are not expanded."""
        own = atoms_of(PerUnit, expression)
        if not own:
            return {ONE: expression}
        if expression.is_Add:
            total: dict[Expr, Expr] = {}
            for term in expression.args:
                for key, coefficient in self.collect(term).items():
                    total[key] = total.get(key, ZERO) + coefficient
            return total
        shared, rest = expression.as_independent(*own, as_Add=False)
        if rest.is_Add:
            return {key: shared * each for key, each in self.collect(rest).items()}
        return {rest: shared}

    def _inside(self, term: Expr) -> Expr:
        if term.is_Atom:
            return term
        if isinstance(term, Pulse):
            return self(term.standard(*term.args))
        parts = (self._inside(x) if isinstance(x, Condition) else self(x) for x in term.args)
        return term.func(*parts)


def carried_terms(population: Population, fused: Sequence[Expr]) -> list[Expr]:
    """Functions that one step sums and the next one's drift reads, such as a phase's cosine.

    Each gets a row after the variables, and is then evaluated once a step instead of twice.
    """
    summed = {each for body in fused for each in body.atoms(sympy.Function)}
    read = {
        each for variable in population.variables for each in variable.drift.atoms(sympy.Function)
    }
    inline = (each for each in summed & read if each.func.__name__ in ELEMENTARY)
    shared = (x for x in inline if atoms_of(PerUnit, x) and COUPLED not in x.free_symbols)
    return sorted(shared, key=sympy.default_sort_key)


class BlockWriter:
    """Writes the bodies of one population's loops for one set of shared coefficients.

    The rows of `kept` follow those of the variables and the carried terms. If each unit is a node,
    the coefficients and the sums are rows, and `varying` says of a coefficient whether it differs.
    """

    def __init__(
        self,
        population: Population,
        delayed: Sequence[Expr],
        carried: Sequence[Expr],
        kept: Sequence[Expr] = (),
        varying: Callable[[Expr], bool] | None = None,
    ) -> None:
        self.hoist, self._varying = Hoister(), varying
        # By name: where each weight is in the runtime's array.
        self._weights: dict[str, int] = {}
        self._population, self._reads_past = population, bool(delayed)
        self._carried = {
            each: Spread(population.name, f"(carried {i})") for i, each in enumerate(carried)
        }
        moving = [variable.symbol for variable in population.variables]
        self._variables = [*moving, *self._carried.values(), *kept]
        count = len(self._variables)
        self._fixed_rows = {
            symbol: 2 * count + index
            for index, symbol in enumerate([*population.coordinates[len(moving) :], *delayed])
        }
        own = [*self._variables, *self._fixed_rows]
        self._names = dict(zip(own, identifiers("u", (each.label for each in own)), strict=True))

    def sums(self, bodies: Sequence[Expr]) -> list[str]:
        """Sum over the units, reading the variables from `start` on."""
        return self._loop([], [], [self.hoist(body) for body in bodies], "start + ")

    def updates(self, fused: Sequence[Expr], common: Sequence[Noise]) -> dict[str, list[str]]:
        """The Euler step and the two halves of Heun's, each summing `fused` on what it produces.

        The predictor leaves the Euler step in the predicted rows, and adds its own share of the
        final step to the variables in place. The corrector adds the rest.
        """
        drift_weight = self._weight("drift_weight", abi.DRIFT)
        noise_weight = self._weight("noise_weight", abi.NOISE)
        kept_drift = self._weight("kept_drift", abi.KEPT_DRIFT)
        kept_trapezoid = self._weight("kept_trapezoid", abi.KEPT_TRAPEZOID)
        kept_noise = self._weight("kept_noise", abi.KEPT_NOISE)
        late_drift = self._weight("late_drift", abi.LATE_DRIFT)
        normals, count = self._normals(common), len(self._variables)
        euler, predict, correct, ends = [], [], [], []
        for row, variable in enumerate(self._population.variables):
            drift = self.hoist(variable.drift.xreplace(self._carried) / variable.factor)
            parts = {True: ZERO, False: ZERO}
            for noise, strength in variable.noise.items():
                term = self.hoist(strength / variable.factor) * normals[noise]
                parts[takes_trapezoid(noise, strength)] += term
            stepped = variable.symbol + drift_weight * drift + noise_weight * sum(parts.values())
            kept = kept_drift * drift + kept_trapezoid * parts[True] + kept_noise * parts[False]
            euler.append((row, stepped))
            predict.append((count + row, stepped))
            predict.append((row, variable.symbol + kept))
            partial = self._local(f"partial{row}")
            correct.append((row, partial + drift_weight * drift + noise_weight * parts[True]))
            ends.append(late_drift * drift + kept_trapezoid * parts[True])
        sums = [self.hoist(body) for body in (*fused, *self._carried)]
        loops = {
            "euler": self._loop(euler, euler, sums, ""),
            "predict": self._loop(predict, predict[::2], sums, ""),
            "correct": self._loop(correct, correct, sums, f"{count} * ROW + "),
        }
        if not self._reads_past:
            loops["heun"] = self._both_halves([x for _, x in predict], ends, sums, len(fused))
        return loops

    def _both_halves(
        self, first_half: list[Expr], ends: list[Expr], sums: list[Expr], summed: int
    ) -> list[str]:
        """Heun's step with the prediction in registers, where no unit waits for its averages.

        `first_half` has each variable's prediction and its partial step, which `ends` complete.
        """
        guesses = {x: self._local(f"guess{row}") for row, x in enumerate(self._variables)}
        partials = [self._local(f"kept{row}") for row in range(len(ends))]
        late = {x: self._local(f"late{i}") for i, x in enumerate(self.hoist.coefficients.values())}
        predicted = list(guesses.values())
        moved = [x for pair in zip(predicted, partials, strict=False) for x in pair]
        carried = [x.xreplace(guesses | late) for x in sums[summed:]]
        earlier = [
            list(zip(moved, first_half, strict=True)),
            list(zip(predicted[len(ends) :], carried, strict=True)),
        ]
        stores = [(row, partials[row] + x.xreplace(guesses | late)) for row, x in enumerate(ends)]
        return self._loop(stores, stores, sums, "", earlier)

    def _normals(self, common: Sequence[Noise]) -> dict[Noise, Expr]:
        private = {x: self._local(f"normal{i}") for i, x in enumerate(self._population.noises)}
        return private | {
            x: self._weight(f"common{i}", abi.COMMON_NOISES + i) for i, x in enumerate(common)
        }

    def _weight(self, name: str, index: int) -> Expr:
        self._weights[name] = index
        return self._local(name)

    def _local(self, name: str) -> Expr:
        symbol = sympy.Symbol(f"({name})", real=True)
        self._names[symbol] = name
        return symbol

    def _loop(
        self,
        stores: list[tuple[int, Expr]],
        produced: list[tuple[int, Expr]],
        sums: list[Expr],
        origin: str,
        earlier: Sequence[list[tuple[Expr, Expr]]] = (),
    ) -> list[str]:
        """`earlier` are groups of local values, each of which may read those before it."""
        expressions = [value for group in (*earlier, stores) for _, value in group] + sums
        code, before, loop = self._opening(expressions, origin, earlier)
        loop += code.assignments([(f"row{row}", value) for row, value in stores])
        loop += [f"units[{in_row(row)}] = row{row}" for row, _ in stores]
        for symbol, (row, _) in zip(self._variables, produced, strict=False):
            code.names[symbol] = f"row{row}"
        loop += code.assignments([(f"term{index}", value) for index, value in enumerate(sums)])
        indices = range(len(sums) - (len(self._carried) if produced else 0))
        for after, index in enumerate(range(len(indices), len(sums)), 1):
            loop.append(f"units[{in_row(produced[-1][0] + after)}] = term{index}")
        if self._varying:
            # The tallies of events, which stand here as 0, are written by those that fire.
            loop += [f"sums[{in_row(i)}] = term{i}" for i in indices if sums[i] != 0]
            return [*before, "for i in range(count):", *(f"    {line}" for line in loop)]
        return [
            *before,
            *(f"total{index} = 0.0" for index in indices),
            "for i in range(count):",
            *(f"    {line}" for line in loop),
            *(f"    total{index} = accumulate(total{index}, term{index})" for index in indices),
            *(f"sums[{index}] = total{index}" for index in indices),
        ]

    def _opening(
        self, expressions: list[Expr], origin: str, earlier: Sequence[list[tuple[Expr, Expr]]]
    ) -> tuple[LoopCode, list[str], list[str]]:
        """The lines before a loop and at its top, which read what the `expressions` need."""
        coefficients = {symbol: i for i, symbol in enumerate(self.hoist.coefficients.values())}
        code = LoopCode(self._names | {symbol: f"c{i}" for symbol, i in coefficients.items()})
        used = {code.names[each] for value in expressions for each in value.free_symbols}
        outer, inner = self._coefficient_places()
        before = [f"{name} = {place}" for name, place in outer.items() if name in used]
        before += [f"{name} = weights[{i}]" for name, i in self._weights.items() if name in used]
        places = {
            code.names[s]: f"units[{origin}{in_row(row)}]" for row, s in enumerate(self._variables)
        }
        places |= {code.names[s]: f"units[{in_row(row)}]" for s, row in self._fixed_rows.items()}
        places |= {f"partial{row}": f"units[{in_row(row)}]" for row in range(len(self._variables))}
        places |= {f"normal{i}": f"noise[{in_row(i)}]" for i in range(len(self._population.noises))}
        loop = [f"{name} = {place}" for name, place in (places | inner).items() if name in used]
        for group in earlier:
            loop += code.assignments([(code.names[symbol], value) for symbol, value in group])
        return code, before, loop

    def _coefficient_places(self) -> tuple[dict[str, str], dict[str, str]]:
        """By name: of those that are read before a loop, and of those that are read in it."""
        outer, inner = {}, {}
        for prefix, origin in (("c", ""), ("late", "start + ")):
            for i, value in enumerate(self.hoist.coefficients):
                if self._varying and self._varying(value):
                    inner[f"{prefix}{i}"] = f"shared[{origin}{in_row(i)}]"
                else:
                    outer[f"{prefix}{i}"] = (
                        f"shared[{origin}{i}{' * ROW' if self._varying else ''}]"
                    )
        return outer, inner


def in_row(row: int) -> str:
    return "i" if row == 0 else "ROW + i" if row == 1 else f"{row} * ROW + i"


def takes_trapezoid(noise: Noise, strength: Expr) -> bool:
    """Whether Heun's step averages a noise's strength over both ends, or takes it at the start.

    The average converges to the Stratonovich integral, and the start to Itô's. They agree where the
    strength holds no state, and the average is then the more accurate.
    """
    if atoms_of(Atom, strength):
        return noise.stratonovich
    return TIME in strength.free_symbols

"""Second and third derivatives of a network's rates, by the chain rule through its sums."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import NetworkDerivatives, SparseDerivatives
from popc.runtime.arrays import Complexes, Floats, Integers, summed
from popc.runtime.field.network.plan import Group, Plan, Stage
from popc.runtime.native.calls import evaluate


class _Tensor(NamedTuple):
    """One order of a formula's derivatives at each of its rows, for each order of its arguments."""

    # By row and entry: the derivative, and the place of the result that it belongs to.
    entries: Floats
    results: Integers
    # By argument, row and entry: the place of what it multiplies.
    arguments: Integers

    def __call__(self, count: int, *moves: Complexes) -> Complexes:
        terms: Complexes = self.entries
        for places, move in zip(self.arguments, moves, strict=True):
            terms = terms * move[places]
        return summed(self.results, terms, count)

    def backwards(self, weights: Complexes, length: int, *moves: Complexes) -> Complexes:
        """The gradient of weights · results, in the last argument."""
        terms = self.entries * weights[self.results]
        for places, move in zip(self.arguments, moves, strict=False):
            terms = terms * move[places]
        return summed(self.arguments[-1], terms, length)


class _Expansion:
    """Of one stage, about the values that it reads."""

    def __init__(
        self,
        stage: Stage,
        places: Integers,
        orders: Callable[[int], SparseDerivatives],
        at: tuple[Floats, Floats],
    ) -> None:
        """`places` are the stage's inputs and then the parameters, which `at` has the values of."""
        self.stage, self._places, self._orders, self._at = stage, places, orders, at
        self.count = len(stage.inputs) * len(stage.formula.outputs)
        self._tensors: dict[int, _Tensor] = {}

    def tensor(self, order: int) -> _Tensor:
        if order not in self._tensors:
            kernel, indices = self._orders(order)
            lines = [
                (entry, output, *columns)
                for entry, (output, *ordered) in enumerate(indices)
                for columns in sorted(set(permutations(ordered)))
            ]
            entry, output, *columns = np.array(lines, dtype=np.int64).reshape(-1, 2 + order).T
            entries = evaluate(kernel, (len(indices),), *self._at)[:, entry]
            firsts = len(self.stage.formula.outputs) * np.arange(len(entries))[:, None]
            arguments = np.array([self._places[:, each] for each in columns])
            # A parameter's own slope may be undefined, and must not spoil those by the others.
            self._tensors[order] = _Tensor(np.nan_to_num(entries), firsts + output, arguments)
        return self._tensors[order]

    def added_up(self, results: Complexes, length: int) -> Complexes:
        return summed(self.stage.places, self.stage.weights * results[self.stage.terms], length)

    def shared_out(self, weights: Complexes) -> Complexes:
        """The transpose of that."""
        return summed(self.stage.terms, self.stage.weights * weights[self.stage.places], self.count)


class RateDerivatives:
    """At one state. A move is a change of the values, and results are in the model's units."""

    def __init__(
        self,
        plan: Plan,
        group: Group,
        layout: NetworkDerivatives,
        numbers: Floats,
        parameters: Floats,
    ) -> None:
        """`numbers` is the plan's list, with the sums computed."""
        self._plan, self._group, self._layout = plan, group, layout
        self._numbers, self._parameters = numbers, parameters

    @cached_property
    def _expansions(self) -> tuple[list[_Expansion], list[_Expansion]]:
        """Of the sums, and of the rates."""
        stages, found = [*self._group.sums.values(), *self._group.stages], []
        for stage, higher in zip(stages, self._layout.formulas, strict=True):
            assert stage.formula.slopes
            orders = dict(enumerate((stage.formula.slopes, *higher), 1)).__getitem__
            at = self._numbers[stage.inputs], self._parameters
            found.append(_Expansion(stage, self._plan.with_parameters(stage.inputs), orders, at))
        return found[: len(self._group.sums)], found[len(self._group.sums) :]

    def _carried(
        self, move: Complexes, made: Callable[[_Expansion], Complexes | float]
    ) -> tuple[Complexes, Complexes]:
        """The change of the plan's list and of the rates, if each stage adds what it has `made`."""
        (sums, rates), length = self._expansions, len(self._numbers)
        whole = np.pad(move.astype(np.complex128), (0, length - len(move)))

        def change(each: _Expansion, size: int) -> Complexes:
            return each.added_up(each.tensor(1)(each.count, whole) + made(each), size)

        for each in sums:
            whole = whole + change(each, length)
        return whole, np.sum([change(each, self._plan.size) for each in rates], axis=0)

    def _first(self, move: Complexes) -> Complexes:
        return self._carried(move, lambda _: 0.0)[0]

    def _second(self, *firsts: Complexes) -> tuple[Complexes, Complexes]:
        return self._carried(np.empty(0), lambda x: x.tensor(2)(x.count, *firsts))

    def along(self, *moves: Complexes) -> Complexes:
        """The mixed derivative of the rates along two or three moves."""
        firsts = list(map(self._first, moves))
        if len(moves) == 2:
            return self._second(*firsts)[1]
        seconds = [self._second(*pair)[0] for pair in combinations(firsts, 2)]
        pairs = list(zip(firsts[::-1], seconds, strict=True))

        def made(x: _Expansion) -> Complexes:
            return x.tensor(3)(x.count, *firsts) + sum(x.tensor(2)(x.count, *y) for y in pairs)

        return self._carried(np.empty(0), made)[1]

    def gradient(self, left: Complexes, move: Complexes) -> Complexes:
        """Of left · J · move, by the values and then the parameters."""
        (sums, rates), length, first = self._expansions, len(self._numbers), self._first(move)
        of_move, of_values = np.zeros((2, length), dtype=np.complex128)
        for each in (*rates, *sums[::-1]):
            weights = each.shared_out(left if each in rates else of_move)
            if each in sums:
                of_values += each.tensor(1).backwards(each.shared_out(of_values), length)
            of_values += each.tensor(2).backwards(weights, length, first)
            of_move += each.tensor(1).backwards(weights, length)
        return of_values[: self._plan.sum_starts[0]]

"""A whole network's kernel, as a list of operations that one compiled loop carries out.

That loop is the same for every model and every graph. It calls a node's or an edge's kernel for
each row of a table, or adds up products of the results. The second gives the sums, and by the chain
rule the entries of a Jacobian.
"""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers, runs_of
from popc.runtime.field.network.plan import Group, Plan, Stage
from popc.runtime.native.intrinsics import call_point, counter_at, doubles_at, moved
from popc.runtime.native.jit import POINT, Kernel, numba_kernel

# A program's header, and then the columns of each operation. A kernel of 0 asks for products.
_NUMBERS, _WIDTH, _SCRATCH, _TO_PARAMETERS, _OPERATIONS, _HEADER = range(6)
_KERNEL, _ROWS, _COLUMNS, _TABLE, _FIRST, _LENGTH, _WEIGHTS, _PLACES, _ROW = range(9)
# In the place of `_FIRST`, for products that go to the kernel's own output.
_OUT = -1


class Entries(NamedTuple):
    """Of a sparse Jacobian: each is its weight times a row of `factors`, which name slopes.

    Columns count the values, and then the parameters. A place may come several times.
    """

    rows: Integers
    columns: Integers
    weights: Floats
    factors: Integers

    def where(self, chosen: Any) -> "Entries":
        return Entries(*(each[chosen] for each in self))


@numba_kernel(POINT)
def _carry_out(t: float, values: Any, p: Any, out: Any) -> None:
    program = counter_at(int(p[0]))
    numbers, scratch = doubles_at(program[_NUMBERS]), doubles_at(program[_SCRATCH])
    parameters = moved(p, program[_TO_PARAMETERS])
    for index in range(program[_WIDTH]):
        numbers[index] = values[index]
    for step in range(program[_OPERATIONS]):
        own = moved(program, _HEADER + step * _ROW)
        table, columns, length = counter_at(own[_TABLE]), own[_COLUMNS], own[_LENGTH]
        kernel, target = own[_KERNEL], moved(numbers, own[_FIRST])
        if own[_FIRST] == _OUT:
            target = out
        if kernel != 0:
            for row in range(own[_ROWS]):
                for column in range(columns):
                    scratch[column] = numbers[table[row * columns + column]]
                call_point(kernel, t, scratch, parameters, moved(target, row * length))
            continue
        weights, places = doubles_at(own[_WEIGHTS]), counter_at(own[_PLACES])
        for index in range(length):
            target[index] = 0.0
        total, rows = 0.0, own[_ROWS]
        for row in range(rows):
            term = weights[row]
            for column in range(columns):
                term *= numbers[table[row * columns + column]]
            total += term
            if row + 1 == rows or places[row + 1] != places[row]:
                target[places[row]] += total
                total = 0.0


@cache
def entry(index: int) -> Kernel:
    """The kernel that carries out one of the programs whose addresses stand before the parameters.

    The address of the loop itself comes first.
    """

    def enter(t: float, values: Any, p: Any, out: Any) -> None:
        call_point(int(p[0]), t, values, moved(p, index + 1), out)

    enter.__name__ = enter.__qualname__ = f"enter_{index}"
    return numba_kernel(POINT)(enter)


def loop_address() -> int:
    return _carry_out.address


class Program:
    """It computes the sums of a group. One more call says what it writes to its output."""

    def __init__(self, plan: Plan, group: Group) -> None:
        self._plan, self._group, self._length = plan, group, len(plan.numbers)
        self._operations: list[list[int]] = []
        # What the operations point to.
        self._kept: list[Any] = []
        for index, stage in group.sums.items():
            first, end = plan.sum_starts[index : index + 2].tolist()
            terms = self._call(stage.formula.kernel, stage.inputs, 1) + stage.terms
            self._add(terms[:, None], stage.weights, stage.places - first, first, end - first)

    def _address(self, array: Any) -> int:
        self._kept.append(np.ascontiguousarray(array))
        return int(self._kept[-1].ctypes.data)

    def _call(self, kernel: Any, inputs: Integers, outputs: int) -> int:
        """Returns where its results begin."""
        first, self._length = self._length, self._length + len(inputs) * outputs
        if outputs:
            own = [kernel.address, *inputs.shape, self._address(inputs), first, outputs, 0, 0]
            self._operations.append(own)
        return first

    def _add(self, factors: Integers, weights: Floats, places: Integers, *target: int) -> None:
        tables = self._address(weights), self._address(places)
        self._operations.append([0, *factors.shape, self._address(factors), *target, *tables])

    def write_values(self) -> None:
        stages = self._group.stages
        firsts = [self._call(x.formula.kernel, x.inputs, len(x.formula.outputs)) for x in stages]
        terms = np.concatenate([first + x.terms for first, x in zip(firsts, stages, strict=True)])
        places = np.concatenate([each.places for each in stages])
        self._add(terms[:, None], np.ones(len(terms)), places, _OUT, self._group.size)

    def write_entries(self, entries: Entries, places: Integers, length: int) -> None:
        self._add(entries.factors, entries.weights, places, _OUT, length)

    @cached_property
    def _one(self) -> int:
        self._length += 1
        return self._length - 1

    def slopes(self) -> Entries:
        """Computes those of each stage, and returns the group's Jacobian in terms of them."""
        none = np.empty(0, dtype=np.int64)
        of_sums = Entries(none, none, np.empty(0), none[:, None])
        for stage in self._group.sums.values():
            of_sums = self._joined([of_sums, self._chained(stage, of_sums)])
        return self._joined([self._chained(stage, of_sums) for stage in self._group.stages])

    def _chained(self, stage: Stage, of_sums: Entries) -> Entries:
        """`of_sums` is sorted by its rows, which are the sums' places."""
        plan, slopes, count = self._plan, stage.formula.slopes, len(stage.formula.outputs)
        assert slopes
        first = self._call(slopes.kernel, stage.inputs, len(slopes.indices))
        outputs, read = np.array(slopes.indices, dtype=np.int64).reshape(-1, 2).T
        term, slope = np.nonzero((stage.terms % count)[:, None] == outputs)
        row = stage.terms[term] // count
        columns = plan.with_parameters(stage.inputs)[row, read[slope]]
        factors = (first + row * len(outputs) + slope)[:, None]
        own = Entries(stage.places[term], columns, stage.weights[term], factors)
        is_sum = columns >= plan.sum_starts[0]
        outer = own.where(is_sum)
        which, inner = runs_of(of_sums.rows, outer.columns)
        outer, further = outer.where(which), of_sums.where(inner)
        factors = np.hstack([outer.factors, further.factors])
        through = Entries(outer.rows, further.columns, outer.weights * further.weights, factors)
        return self._joined([own.where(~is_sum), through])

    def _joined(self, parts: list[Entries]) -> Entries:
        depth = max((x.factors.shape[1] for x in parts if len(x.rows)), default=1)
        factors = np.full((sum(len(x.rows) for x in parts), depth), self._one)
        first = 0
        for each in (x for x in parts if len(x.rows)):
            factors[first : first + len(each.rows), : each.factors.shape[1]] = each.factors
            first += len(each.rows)
        rows, columns, weights, _ = zip(*parts, strict=True)
        join = np.concatenate
        joined = Entries(join(rows), join(columns), join(weights), factors)
        return joined.where(np.argsort(joined.rows, kind="stable"))

    def finished(self, to_parameters: int) -> int:
        """Its address, for a place in `p` that is so far before the parameters."""
        one = self._one
        self.numbers = np.pad(self._plan.numbers, (0, self._length - len(self._plan.numbers)))
        self.numbers[one] = 1.0
        scratch = np.zeros(max((each[_COLUMNS] for each in self._operations), default=0) + 1)
        header = [self._address(self.numbers), self._plan.width, self._address(scratch)]
        header += [to_parameters, len(self._operations)]
        return self._address(np.concatenate([header, *self._operations], dtype=np.int64))

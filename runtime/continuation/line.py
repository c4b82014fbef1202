"""All equilibria along one parameter: their branches, and what happens on each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation import branches
from popc.runtime.continuation.arclength import Node, correct, is_inside, trace
from popc.runtime.continuation.crossings import ROUNDING_REACH, Crossing, SpectrumPoint, scan
from popc.runtime.equilibria.newton import converge, newton_steps
from popc.runtime.equilibria.search import Equilibrium, described, isolated_near, physical_at_each
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import warn

# Parameter values at which equilibria are sought, for each unit of resolution.
SEED_VALUES, SEED_VALUES_IF_LARGE = 12, 4
# The steps along all branches for each unit of effort, and what one branch counts for at least.
_MOST_STEPS, _LEAST_STEPS = 30_000, 150
# A network has many branches, each of which may wind through a fold for each node. It gets fewer
# steps from so many nodes on, but at least this share, and a large one's branch at most so many.
_FEW_NODES, _LEAST_SHARE, _LONGEST_BRANCH = 4, 0.03, 400
_FREE_STEPS = 30
# In scaled lengths: how far from a branch point the other branch is picked up, and how close two
# points are that count as one.
_OFFSETS, _SAME_POINT = (3e-3, -3e-3), 1e-7
# The parameter's share of a tangent, below which a branch may be turning just there.
_AT_FOLD = 1e-5

Seed = tuple[float, Equilibrium]


@dataclass(frozen=True)
class Event:
    # "hopf", "fold" or "branch_point"
    kind: str
    crossing: Crossing
    # How many roots cross at once, a conjugate pair counting as one.
    multiplicity: int

    @property
    def x(self) -> Floats:
        return self.crossing.node.x


@dataclass(frozen=True)
class ScannedBranch:
    branch: branches.Branch
    spectra: list[SpectrumPoint]
    events: list[Event]


@dataclass(frozen=True)
class Line:
    """One parameter's range, with the others fixed."""

    system: SteadySystem
    parameters: Floats
    varied: int
    span: tuple[float, float]

    def at(self, value: float) -> Floats:
        parameters = self.parameters.copy()
        parameters[self.varied] = value
        return parameters

    def seed_count(self, resolution: int) -> int:
        return resolution * (SEED_VALUES_IF_LARGE if self.system.is_large else SEED_VALUES)

    def seeds(self, resolution: int) -> list[Seed]:
        values = branches.seed_values(*self.span, self.seed_count(resolution))
        return self.equilibria_at(values.tolist(), resolution)

    def equilibria_at(self, values: Sequence[float], effort: int) -> list[Seed]:
        found = physical_at_each(self.system, map(self.at, values), effort)
        return [(value, each) for value, own in zip(values, found, strict=True) for each in own]

    @np.errstate(all="ignore")
    def further_seeds(self, resolution: int) -> list[Seed]:
        """Equilibria at the range's ends, and where Newton's method leads if the parameter is free.

        They lead to branches that lie between two of the seeds' values, or beyond the last.
        """
        count = 0 if self.system.is_large else 2 * self.seed_count(resolution)
        values = branches.seed_values(*self.span, count)
        starts = self.system.starts(self.at(sum(self.span) / 2), len(values))
        reached = map(self._with_parameter_free, np.column_stack([starts[2:], values]))
        ends = [np.append(x.state, end) for end, x in self.equilibria_at(self.span, resolution)]
        return [
            (float(x[-1]), each)
            for x in (*reached, *ends)
            if x is not None
            for each in isolated_near(self.system, x[:-1], self.at(x[-1]))
        ]

    def _with_parameter_free(self, x: Floats) -> Floats | None:
        sizes = np.ones(self.system.size)
        problem = branches.BranchProblem(
            np.array([self.span]), self.system, self.parameters, self.varied, sizes
        )
        for _ in range(_FREE_STEPS):
            rates, slopes = problem.linearise(x, Node(x, x))
            if not (np.isfinite(rates).all() and np.isfinite(slopes).all()):
                return None
            scale = np.append(1 + np.abs(x[:-1]), np.ptp(self.span))
            step = newton_steps(self.system, slopes * scale, rates)
            length = float(np.abs(step).max())
            if length < 1e-9:
                return x if self.span[0] < x[-1] < self.span[1] else None
            x = x + step * scale / max(1.0, 2 * length)
            x[-1] = np.clip(x[-1], *self.span)
        return None


def scan_line(
    line: Line,
    seeds: list[Seed],
    step: float,
    tick: Callable[[], None] = lambda: None,
    further_seeds: Sequence[Seed] = (),
    effort: float = 1,
) -> Iterator[ScannedBranch]:
    """Every branch through a seed, and every branch that leaves one of those."""
    if not (seeds or further_seeds):
        return
    sizes = branches.typical_sizes(np.array([each.state for _, each in seeds or further_seeds]))
    # Equilibria are most often degenerate at the ends of a range.
    waiting = sorted(seeds, key=lambda seed: abs(seed[0] - sum(line.span) / 2))
    if line.system.node_count > _FEW_NODES:
        # The first branch gets the most work. Users start from the low end, and their own state.
        start = line.system.starts(line.at(line.span[0]), 0)[0]
        waiting.sort(key=lambda seed: (seed[0], float(np.abs(seed[1].state - start).sum())))
    waiting += further_seeds
    found: list[ScannedBranch] = []
    # Before they are cut back to their new parts.
    traced: list[branches.Branch] = []
    stranded: list[Seed] = []
    share = (_FEW_NODES / max(line.system.node_count, _FEW_NODES)) ** 2
    steps_left = _MOST_STEPS * effort * max(share, _LEAST_SHARE)
    least_steps = _LEAST_STEPS * min(effort, 1)
    while waiting and steps_left > 0:
        value, seed = waiting.pop(0)
        x = np.append(seed.state, value)
        if any(branches.lies_on(each, x, seed) for each in traced):
            continue
        window = np.array([line.span])
        place = window, line.system, line.parameters, line.varied
        problem = branches.BranchProblem(*place, sizes, freedom=seed.freedom, longest_step=step)
        problem.orientation_step = max(problem.orientation_step, line.system.blur / 10)
        if line.system.is_large:
            problem.most_nodes = round(_LONGEST_BRANCH * effort)
        if branches.is_vertical(problem, x):
            continue
        if start := _first_node(problem, x):
            curve = branches.without_return(problem, trace(problem, start))
            traced.append(branches.Branch(problem, curve))
            if (branch := branches.new_part(traced[-1], [y.branch for y in found], x)) is None:
                steps_left -= least_steps
                continue
            result = scan(branch, tick, effort / (1 + len(found)))
            found.append(ScannedBranch(branch, result.spectra, _events(problem, result.crossings)))
            steps_left -= max(len(result.spectra), least_steps)
            yield found[-1]
            for event in found[-1].events:
                waiting += _leaving(problem, event) if event.kind == "branch_point" else []
        elif any(seed is given for _, given in seeds):
            stranded.append((value, seed))
    _warn_of_the_rest(line, found, stranded, "it is degenerate")
    too_many = f"the search stopped after {len(found)} branches, which a higher resolution extends"
    _warn_of_the_rest(line, found, waiting, too_many)


def _first_node(problem: branches.BranchProblem, x: Floats) -> Node | None:
    """At the seed's own parameter, or beside it if that is a fold's, where no root has a sign."""
    along = np.eye(len(x))[-1]
    start = correct(problem, Node(x, along), x, along)
    scale = problem.scale(Node(x, x))
    if problem.freedom or (start and abs(start.tangent[-1]) > _AT_FOLD * scale[-1]):
        return start
    slopes = problem.linearise(x, Node(x, x))[1] * scale
    if not np.isfinite(slopes).all():
        return start
    along = np.linalg.svd(slopes)[2][-1] * scale
    beside = correct(problem, Node(x, along), x + _OFFSETS[0] * along, along)
    is_usable = beside and is_inside(problem, beside) and not problem.obstacle(beside, beside)
    return beside if is_usable else start


def _warn_of_the_rest(
    line: Line, found: list[ScannedBranch], seeds: list[Seed], cause: str
) -> None:
    for value, seed in seeds:
        if not any(branches.lies_on(x.branch, np.append(seed.state, value), seed) for x in found):
            warn(
                f"an equilibrium at {line.system.parameter_names[line.varied]} = {value:.6g} is "
                f"left out, and its bifurcations with it: {cause}. popc stability shows it."
            )
            return


def is_same_point(
    problem: branches.BranchProblem, x: Floats, other: Floats, within: float = _SAME_POINT
) -> bool:
    return bool(np.abs(problem.gap(x, other) / problem.scale(Node(x, x))).max() < within)


def _events(problem: branches.BranchProblem, crossings: list[Crossing]) -> list[Event]:
    groups: list[list[Crossing]] = []
    for crossing in crossings:
        for group in groups:
            is_alike = abs(group[0].omega - crossing.omega) <= 1e-7 * crossing.omega
            if is_alike and is_same_point(problem, group[0].node.x, crossing.node.x):
                group.append(crossing)
                break
        else:
            groups.append([crossing])
    # A root that only touches the axis, as on the side of a pitchfork, crosses by rounding.
    counts = [(group[0], abs(sum(each.sense for each in group))) for group in groups]
    return [Event(_kind(problem, x, crossings), x, count) for x, count in counts if count]


def _kind(
    problem: branches.BranchProblem, crossing: Crossing, all_crossings: list[Crossing]
) -> str:
    """A real root is a fold's if the branch turns back just there."""
    if crossing.omega:
        return "hopf"
    if _is_flat_fold(problem, crossing.node):
        return "fold"
    first, second = crossing.bracket
    heading = first.tangent[-1]
    rivals = [each for each in all_crossings if each.bracket[0] is first and not each.omega]
    furthest = max(rivals, key=lambda each: heading * each.node.x[-1])
    return "fold" if heading * second.tangent[-1] <= 0 and furthest is crossing else "branch_point"


def _is_flat_fold(problem: branches.BranchProblem, node: Node) -> bool:
    """As in p = x⁴, where rounding moves the root's crossing away from the turn.

    No other branch can pass where the equations have full rank together with the parameter.
    """
    scale = problem.scale(node)
    if problem.freedom or abs(node.tangent[-1]) > _AT_FOLD * scale[-1]:
        return False
    slopes = np.nan_to_num(problem.linearise(node.x, node)[1] * scale / scale[:-1, None])
    values = np.linalg.svd(slopes, compute_uv=False)
    return bool(values[-1] > 0.01 * max(values[0], problem.system.typical_rate))


def _leaving(problem: branches.BranchProblem, event: Event) -> list[Seed]:
    """Equilibria close to a branch point, off the branch that it was found on."""
    node, system = event.crossing.node, problem.system
    scale = problem.scale(node)
    jacobian = problem.linearise(node.x, node)[1] * scale
    if not np.isfinite(jacobian).all():
        return []
    along = event.crossing.bracket[0].tangent / scale
    level = np.linalg.norm(jacobian) + system.typical_rate
    across = np.linalg.svd(np.vstack([jacobian, level * along]))[2][-event.multiplicity :]
    seeds = []
    for direction in across:
        for offset in _OFFSETS:
            x = node.x + offset * direction * scale
            # Shortest steps, since a symmetry may leave a whole circle of equilibria there.
            for _ in range(30):
                residual, slopes = problem.linearise(x, node)
                if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
                    break
                matrix = np.vstack([slopes * scale, level * direction])
                move = np.linalg.lstsq(matrix, np.append(residual, 0), rcond=1e-11)[0]
                x = x - move * scale
                if np.abs(move).max() < 1e-15:
                    break
            if is_inside(problem, Node(x, x)) and not problem.obstacle(Node(x, x), node):
                parameters = problem.parameters_at(x)
                states = converge(system, x[None, :-1], parameters)
                seeds += [(float(x[-1]), described(system, each, parameters)) for each in states]
    return seeds


def distinct_events(found: list[ScannedBranch]) -> Iterator[tuple[branches.BranchProblem, Event]]:
    """A branch point lies on several branches, one of which may also turn there. Any point is met
    twice where two branches overlap, as after one has strayed onto the other.
    """
    events = [(each.branch.problem, event) for each in found for event in each.events]
    events.sort(key=lambda pair: (pair[1].crossing.is_in_rounding, pair[1].kind != "branch_point"))
    listed: list[Event] = []
    for problem, event in events:
        if not any(_repeats(problem, event, other) for other in listed):
            listed.append(event)
            yield problem, event


def _repeats(problem: branches.BranchProblem, event: Event, other: Event) -> bool:
    if other.kind == "branch_point" and event.kind != "hopf":
        within = ROUNDING_REACH if event.crossing.is_in_rounding else max(1e-4, problem.system.blur)
        return is_same_point(problem, event.x, other.x, within)
    is_alike = abs(event.crossing.omega - other.crossing.omega) <= 1e-7 * event.crossing.omega
    return event.kind == other.kind and is_alike and is_same_point(problem, event.x, other.x)


def is_turn_of_a_pitchfork(own: ScannedBranch, event: Event, found: list[ScannedBranch]) -> bool:
    """Whether it looks like a fold only because its branch turns at a branch point."""
    problem = own.branch.problem
    return event.kind == "fold" and any(
        other.kind == "branch_point" and _repeats(problem, event, other)
        for each in found
        if np.array_equal(each.branch.problem.parameters, problem.parameters)
        and each.branch.problem.varied == problem.varied
        for other in each.events
    )


def is_rounding_of_another(event: Event, found: list[ScannedBranch]) -> bool:
    """Whether it is only the edge of the rounding around another event."""
    return event.crossing.is_in_rounding and any(
        is_same_point(each.branch.problem, event.x, other.x, ROUNDING_REACH)
        for each in found
        for other in each.events
        if not other.crossing.is_in_rounding
    )

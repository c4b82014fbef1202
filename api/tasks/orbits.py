"""The search for the periodic orbits of a diagram, and its account of what it has left."""

from collections.abc import Callable, Iterator

from popc.core.records import Curve, CycleBranch, Point
from popc.runtime.continuation.critical import Plane
from popc.runtime.continuation.line import Line, ScannedBranch, distinct_events
from popc.runtime.continuation.plane import PlaneScan
from popc.runtime.cycles.budget import BRANCH_WORK, OUT_OF_WORK, STILL_WORK, SWITCH_WORK, Budget
from popc.runtime.cycles.junctions import Family, Junction
from popc.runtime.cycles.plane_search import CurveSearch
from popc.runtime.cycles.points import BRANCH_POINT, DOUBLING
from popc.runtime.cycles.search import CycleSearch, run_values
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.runs.recording import Progress
from popc.runtime.runs.stages import stage
from popc.tasks.orbit_records import cycle_branch, cycle_curve, cycle_point

_BUDGET_WARNING = (
    "the search for cycles has used up its budget of work, and the diagram says what is left. A "
    "higher resolution raises the budget."
)
_KINDS = {DOUBLING: "the period doublings", BRANCH_POINT: "the branch points"}
_MOST_NAMED = 8


def with_orbits(system: SteadySystem) -> SteadyField:
    """Collocation needs more than the protocol gives: the rates on any past."""
    if not isinstance(system, SteadyField):
        raise ArgumentError("cycles are followed only in the delay equations of a closure")
    if system.carried is not None and system.carried.any():
        raise ArgumentError(
            "cycles are not solved for where a phase itself is read with a distributed delay. "
            "Delay a periodic function of it, as in let s = sin(theta) and s(t - tau), or simulate."
        )
    return system


class CyclesAlong:
    """The cycles in one parameter. If `search` is interrupted, its finished branches are kept."""

    def __init__(
        self,
        line: Line,
        found: list[ScannedBranch],
        resolution: int,
        depth: int,
        tick: Callable[[], None],
    ) -> None:
        self._name, self._depth = line.system.parameter_names[line.varied], depth
        events = list(distinct_events(found))
        self._hopf = [(problem, event) for problem, event in events if event.kind == "hopf"]
        self._runs = run_values(line.span, resolution).tolist()
        # The starts that are still to be made.
        self._hopf_left, self._runs_left = list(self._hopf), list(self._runs)
        self._budget = Budget(BRANCH_WORK * resolution, STILL_WORK * resolution)
        self._switching = Budget(SWITCH_WORK * resolution * max(depth, 1), STILL_WORK * resolution)
        folds = [event.x for _, event in events if event.kind == "fold"]
        sizes = found[0].branch.problem.sizes if found else None
        system = with_orbits(line.system)
        self._search = CycleSearch(system, line, sizes, folds, resolution, self._budget, tick)

    @stage("following cycles")
    def search(self) -> None:
        while self._hopf_left and not self._budget.is_spent:
            problem, event = self._hopf_left[0]
            is_simple = event.multiplicity == 1 and not problem.freedom
            if not (is_simple and self._search.from_hopf(event.x, event.crossing.omega)):
                warn(
                    f"the Hopf point at {self._name} = {event.x[-1]:.6g} is degenerate, so no "
                    "cycles were followed from it"
                )
            del self._hopf_left[0]
        while self._runs_left and not self._budget.is_spent:
            self._search.from_runs(self._runs_left[0])
            del self._runs_left[0]
        self._search.switch_branches(self._depth, self._switching)
        if self._budget.is_spent or self._switching.is_spent:
            warn(_BUDGET_WARNING)
        if unlocated := self._family().unlocated:
            warn(
                f"a cycle's multiplier crosses the unit circle near {self._values(unlocated)}, too "
                "abruptly to be located. No point is listed for it."
            )

    def _family(self) -> Family:
        """With each branch after its parent."""
        found = Family(self._search.branches)
        order = sorted(range(len(found.branches)), key=found.depth)
        return Family([found.branches[index] for index in order])

    def listed(self) -> tuple[list[CycleBranch], list[Point]]:
        family, name = self._family(), self._name
        hopf = [float(event.x[-1]) for _, event in self._hopf]
        branches = [cycle_branch(family, i, name, hopf) for i in range(len(family.branches))]
        return branches, [cycle_point(each, name) for each in family.junctions]

    def how_searched(self) -> str:
        text = (
            f"Cycles were followed from the Hopf points and from runs at {len(self._runs)} values "
            f"of {self._name}, and {_switched(self._depth)}. "
        )
        return text + "".join(f"{sentence}. " for sentence in self._what_is_left())

    def _what_is_left(self) -> Iterator[str]:
        family = self._family()
        unfollowed = self._search.unfollowed(family)
        failed = [each for each in unfollowed if self._search.outcome(each) is False]
        untried = [each for each in unfollowed if each not in failed]
        deeper = [each for each in untried if family.depth(each.owner) >= self._depth]
        if deeper:
            yield f"A greater depth would switch at {self._named(deeper)}"
        if failed:
            yield f"No new branch could be started at {self._named(failed)}"
        if multiple := [each for each in family.junctions if family.is_multiple(each)]:
            yield f"A multiple multiplier may start more branches at {self._named(multiple)}"
        left = [
            self._at("the Hopf points", [event.x[-1] for _, event in self._hopf_left]),
            self._at("the runs", self._runs_left),
            self._named([each for each in untried if each not in deeper]),
        ]
        cut = [
            x.curve.nodes[end].x[-1]
            for x in family.branches
            for end in (0, -1)
            if x.curve.ends[end] == OUT_OF_WORK
        ]
        left.append(self._at("the unfinished ends", cut))
        if any(left):
            is_spent = self._budget.is_spent or self._switching.is_spent
            cause = "used up its budget of work" if is_spent else "was interrupted"
            yield f"The search {cause}, and left {'; '.join(filter(None, left))}"

    def _named(self, junctions: list[Junction]) -> str:
        groups = (
            self._at(words, [each.value for each in junctions if each.point.kind == kind])
            for kind, words in _KINDS.items()
        )
        return " and ".join(filter(None, groups))

    def _at(self, what: str, values: list[float]) -> str:
        """`what` is a plural. Nothing is said of no values."""
        if not values:
            return ""
        return f"{what if len(values) > 1 else what.removesuffix('s')} at {self._values(values)}"

    def _values(self, values: list[float]) -> str:
        shown = list(dict.fromkeys(f"{value:.7g}" for value in sorted(values)))
        more = f" and {len(shown) - _MOST_NAMED} more" if len(shown) > _MOST_NAMED else ""
        return f"{self._name} = {', '.join(shown[:_MOST_NAMED])}{more}"


class CyclesOver:
    """The cycles in two parameters. If `search` is interrupted, its finished curves are kept."""

    def __init__(
        self, plane: Plane, found: PlaneScan, resolution: int, depth: int, progress: Progress
    ) -> None:
        self._names = [plane.system.parameter_names[index] for index in plane.varied]
        self._depth, self._progress = depth, progress
        self._search = CurveSearch(with_orbits(plane.system), plane, found, resolution, depth)

    @stage("following curves of cycles")
    def search(self) -> None:
        self._search.search(self._progress)
        if self._search.budget.is_spent or self._search.switching.is_spent:
            warn(_BUDGET_WARNING)

    def listed(self) -> list[Curve]:
        return [cycle_curve(each, self._names) for each in self._search.curves]

    def how_searched(self) -> str:
        search = self._search
        text = (
            f"Cycles were followed along {search.lines} lines, from points of each Hopf curve and "
            f"from runs on a coarser grid, and {_switched(self._depth)}. Their folds and "
            "homoclinic orbits start curves. "
        )
        if search.switching.is_spent:
            text += "The budget of work for switching was used up. "
        if search.unfollowed:
            text += f"No branch was followed from {search.unfollowed} of the points to switch at. "
        if left := search.lines - search.lines_searched:
            cause = "used up its budget of work" if search.budget.is_spent else "was interrupted"
            text += f"The search {cause}, and left {left} of the lines. "
        return text


def _switched(depth: int) -> str:
    return f"through period doublings and branch points of cycles to a depth of {depth}"

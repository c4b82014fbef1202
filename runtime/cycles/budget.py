"""How much work a search for cycles may do. It is counted, not timed, so that results repeat."""

from dataclasses import dataclass

OUT_OF_WORK = "the search has used up its budget of work"

# For each unit of resolution: the work on the branches from Hopf points and runs, and in two
# parameters on those and the curves.
BRANCH_WORK, PLANE_WORK = 60_000_000, 120_000_000
# On the branches that are switched to, also for each unit of depth. Beside a homoclinic orbit to a
# saddle-focus there are infinitely many.
SWITCH_WORK = 4_000_000
# The part of it that may go into steps at a standing parameter, as steps times unknowns.
STILL_WORK = 1_700_000


@dataclass
class Budget:
    """What is left to the branches that share it. A linearisation costs its number of unknowns."""

    work: int = BRANCH_WORK
    still_work: int = STILL_WORK

    @property
    def is_spent(self) -> bool:
        return self.work <= 0

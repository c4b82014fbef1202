"""What a search for the cycle that a run approaches has to say, in every system."""

from popc.runtime.errors import ComputationError

NUDGED = "the run rests on an unstable equilibrium, kept by its symmetry, so it was nudged off"


def came_to_rest(name: str, value: float, what_else: str) -> ComputationError:
    return ComputationError(
        f"no cycle: the run comes to rest, at {name} = {value:.6g}. Start it elsewhere with init, "
        f"or look for {what_else}."
    )


def never_repeats(time: float) -> ComputationError:
    return ComputationError(
        f"no cycle: by t = {time:.6g} the run has approached no isolated periodic orbit. It may be "
        "chaotic or quasiperiodic, or settle very slowly: simulate it to see, or raise the "
        "resolution to run longer."
    )

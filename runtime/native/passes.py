"""LLVM's optimisation of intermediate code."""

from typing import Any

import llvmlite.binding as llvm


def optimise_module(
    module: Any, machine: Any, has_short_loops: bool, pairs_operations: bool = False
) -> None:
    """Short loops stay as they are written. Vectorising and unrolling one makes several copies of
    it, and tests that choose among them, which for a few passages cost more than they save.

    With `pairs_operations`, like operations outside of loops are joined into vectors.
    """
    tuning = llvm.create_pipeline_tuning_options(speed_level=2 if has_short_loops else 3)
    tuning.loop_vectorization = not has_short_loops
    tuning.loop_unrolling = tuning.loop_interleaving = not has_short_loops
    tuning.slp_vectorization = pairs_operations
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)

"""LLVM's optimisation of intermediate code."""

import re
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm

# The first version on which these passes were tested. llvmlite 0.44, for one, puts a function's
# attributes on its return value. Older ones get numba's passes, and no unrolled steps.
CAN_OPTIMISE = llvm.llvm_version_info >= (22,)

_OF_DOUBLES = re.compile(r"^(declare double @\w+\(double(, double)*\)).*$", re.MULTILINE)


def optimise_module(module: Any, machine: Any, has_short_loops: bool) -> None:
    """No loop is unrolled, and short ones are not vectorised. Both make several copies of a loop,
    and tests that choose among them, which for a few passages cost more than they save.
    """
    tuning = llvm.create_pipeline_tuning_options(speed_level=2 if has_short_loops else 3)
    tuning.loop_vectorization = not has_short_loops
    tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def as_one_function(modules: Sequence[str], symbol: str, cpu: tuple[str, str]) -> str:
    """One of the modules' functions, optimised, with the others written into it.

    A function of doubles that none of them defines is taken to depend on its arguments alone.
    """
    llvm.initialize_native_target()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(*cpu)
    # numba forbids the inlining of a function into its wrapper.
    whole, *others = (llvm.parse_assembly(x.replace(" noinline ", " nounwind ")) for x in modules)
    for each in (whole, *others):
        each.triple, each.data_layout = machine.triple, str(machine.target_data)
    for each in others:
        whole.link_in(each)
    for function in whole.functions:
        if not function.is_declaration and function.name != symbol:
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")
    # Versions of LLVM differ in how they hold this attribute, but all read it from text.
    whole = llvm.parse_assembly(_OF_DOUBLES.sub(r"\1 nounwind willreturn readnone", str(whole)))
    optimise_module(whole, machine, has_short_loops=True)
    return str(whole)

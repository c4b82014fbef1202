"""Helpers that several test files use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy

import popc
from popc.runtime.abi import SYSTEMS
from popc.runtime.exact.simulate import Run
from popc.runtime.native.intrinsics import call_noise, pointer
from popc.runtime.native.jit import Driver
from popc.runtime.native.scalar import BLOCK_SIZE
from popc.runtime.random.noise import GENERATORS
from popc.runtime.random.xoshiro import STATE_SIZE

ROOT = Path(__file__).parent.parent


def final(run, name):
    return float(run[name][-1])


def orders(errors):
    """The orders of convergence shown by errors at steps that halve."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


def compiled(model):
    return model._bound.compiled


def field_of(model, system="moments"):
    """The generated functions of a mean field, and the parameter values that they take."""
    return compiled(model).field(SYSTEMS[system]), model._bound.values


def rates_at(model, state, system="moments"):
    """The compiled rates, by name, on a constant state that is given by name."""
    field, parameters = field_of(model, system)
    names = [each.name for each in field.unknowns]
    values = np.array([state[name] for name in names], dtype=float)[field.sources]
    return dict(zip(names, field.rates(values, parameters), strict=True))


def symbolic_rates(system):
    """du/dt by the variable's name."""
    rates = {}
    for name, function in system.variables.items():
        derivative = function.diff(sympy.Symbol("t"))
        for equation in system.equations:
            if equation.lhs.has(derivative):
                rates[name] = equation.rhs / equation.lhs.coeff(derivative)
    return rates


def python(*arguments, cwd=None, errors="strict", **environment):
    """Runs a fresh interpreter."""
    command = [sys.executable, *map(str, arguments)]
    env = {**os.environ, **{key: str(value) for key, value in environment.items()}}
    return subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, errors=errors, timeout=300
    )


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def xppaut(name):
    Path("output.dat").unlink(missing_ok=True)
    done = subprocess.run(
        ["xppaut", name, "-silent"], capture_output=True, timeout=120, stdin=subprocess.DEVNULL
    )
    assert Path("output.dat").exists(), done.stdout[-600:]
    return np.loadtxt("output.dat")


def population(unit, parameters="", coupling="", rest="", spread=""):
    """A model with the population A of such units, each with the noise xi, and the input I."""
    declared = f"param N = 1000{', ' if parameters else ''}{parameters}"
    inputs = "input I\n" if coupling else ""
    argument = spread and f"({spread.split('~')[0]})"
    couple = coupling and f"couple A -> A: I += {coupling}"
    return popc.loads(
        f"{declared}\nunit U{argument} {{\n{inputs}noise xi\n{unit}\n}}\n"
        f"population A[N] = U{spread and f'({spread})'}\n{couple}\n{rest}"
    )


@Driver
def _draw(out, states, generator, size, first_step, stream, seed, units):
    for row in range(len(out)):
        for block in range(len(states)):
            first = block * BLOCK_SIZE
            normals, state = pointer(out[row], first), pointer(states[block], 0)
            count, unread = min(BLOCK_SIZE, size - first), pointer(units, 0)
            call_noise(
                generator,
                normals,
                state,
                first,
                count,
                first_step + row,
                1,
                stream,
                seed,
                unread,
                0,
            )


def private_normals(generator, seed, stream, steps, size):
    """The noise of a population, by step and unit, for a range of steps."""
    blocks = -(-size // BLOCK_SIZE)
    out = np.empty((len(steps), blocks * BLOCK_SIZE), dtype=np.float32)
    states = np.zeros((blocks, STATE_SIZE), dtype=np.int64)
    _draw(out, states, GENERATORS[generator].address, size, steps.start, stream, seed, np.zeros(1))
    return out[:, :size]


def steps_taken(monkeypatch):
    """A list that gets the first step of each chunk."""
    firsts, advance = [], Run._advance
    monkeypatch.setattr(Run, "_advance", lambda run, *x: (firsts.append(x[0]), advance(run, *x)))
    return firsts

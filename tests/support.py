"""Helpers that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy

import popc
from popc.runtime.abi import SYSTEMS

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

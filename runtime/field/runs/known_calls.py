"""The calls in a mean field's rates that read only the past, the time and the parameters.

Their arguments are known for all stages before a step begins, so one vector operation serves all.
"""

import ast
from collections.abc import Collection
from copy import copy, deepcopy
from typing import NamedTuple


class Split(NamedTuple):
    """Two point kernels, and the name of the function for each call."""

    # Gives the arguments of the calls.
    arguments: ast.FunctionDef
    # Gives the rates, with the results of the calls after its other values.
    rates: ast.FunctionDef
    functions: list[str]


def split(
    rates: ast.FunctionDef, count: int, known: Collection[int], functions: Collection[str]
) -> Split:
    """For a kernel of `count` values, of which some are `known`, and for the calls of these
    `functions`. Of a call within a call, the outer one is taken.
    """
    try:
        return _split(rates, count, known, functions)
    except RecursionError:
        # A sum of some hundred terms is too deep a tree to copy. Its calls stay where they are.
        return Split(_kernel_beside(rates), rates, [])


def _kernel_beside(rates: ast.FunctionDef) -> ast.FunctionDef:
    """An empty one, for the arguments."""
    kernel = copy(rates)
    kernel.name, kernel.body = f"{rates.name}_arguments", []
    return kernel


def _split(
    rates: ast.FunctionDef, count: int, known: Collection[int], functions: Collection[str]
) -> Split:
    time, values, _, out = (each.arg for each in rates.args.args)
    # The local names that depend on a value which is not known, and those that vary at all.
    waiting: set[str] = set()
    varying, calls = {time, values}, []

    def waits(node: ast.AST) -> bool:
        match node:
            case ast.Subscript(ast.Name(table), ast.Constant(index)) if table == values:
                return index not in known
            case ast.Name(name):
                return name in waiting
        return any(map(waits, ast.iter_child_nodes(node)))

    def varies(node: ast.AST) -> bool:
        return any(isinstance(x, ast.Name) and x.id in varying for x in ast.walk(node))

    def entry(table: str, index: int) -> ast.Subscript:
        return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(index), ast.Load())

    class Replacer(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            if ast.unparse(call.func) in functions and varies(call) and not waits(call):
                calls.append(call)
                return entry(values, count + len(calls) - 1)
            return self.generic_visit(call)

    first, second = _kernel_beside(rates), deepcopy(rates)
    for statement in second.body:
        match statement:
            case ast.Assign([ast.Name(name)], value):
                if waits(value):
                    waiting.add(name)
                else:
                    first.body.append(deepcopy(statement))
                if varies(value):
                    varying.add(name)
        Replacer().visit(statement)
    first.body += [ast.Assign([entry(out, i)], call.args[0]) for i, call in enumerate(calls)]
    return Split(first, second, [ast.unparse(call.func) for call in calls])

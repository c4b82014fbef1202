"""A script for DDE-BifTool, under MATLAB or Octave.

Its right-hand side takes xx(variable, 1 + k), the state at the k-th delay, and a row of parameters.
Each delay has to be one of those parameters.
"""

from popc.compiler.export import common
from popc.compiler.ir.atoms import Expr, State, parameter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.queries import atoms_of
from popc.compiler.notation.text import Notation

_RESERVED = (
    "break case catch classdef continue do else elseif end endif endfor endwhile for function "
    "global if otherwise parfor persistent return spmd switch try until while"
)
# A network may have a delay for each edge.
_MOST_NAMED = 3
_HELPERS = [
    "pick = @(holds, varargin) varargin{2 - logical(holds)};",
    "qroot = @(a, k, c) pick(k > 0, 2*c/(sqrt(k^2 + 4*a*c) + k), (sqrt(k^2 + 4*a*c) - k)/(2*a));",
]
_START = """
if exist('set_funcs', 'file')
    funcs = set_funcs('sys_rhs', sys_rhs, 'sys_tau', sys_tau{mass});
    % The parameter to continue in, and its range.
    free = ip.{free};
    reach = max(abs(par(free)), 0.1);
    [branch, success] = SetupStst(funcs, 'x', x0, 'parameter', par, 'contpar', free, ...
        'step', reach/100, 'max_step', [free, reach/50], 'max_bound', [free, par(free) + reach]);
    branch.method.continuation.plot = 0;
    branch = br_contn(funcs, branch, 100);
    [unstable, ~, ~, branch.point] = GetStability(branch, 'funcs', funcs);
    disp('The rightmost roots at x0:');
    disp(branch.point(1).stability.l1(1:min(6, end)));
    disp('The number of unstable roots changes after:');
    disp(arrayfun(@(point) point.parameter(free), branch.point(find(diff(unstable)))));
else
    disp('To go on, add the folders ddebiftool and ddebiftool_utilities to the path.');
end"""


class _MatlabCode(common.ForeignCode):
    def __init__(self, system: DelaySystem, names: dict[Expr, str], delays: list[Expr]) -> None:
        super().__init__(system, {common.NODE: "z", **names})
        self._delays = delays

    def delayed(self, node: State) -> str:
        return self.names[node.now].replace(",1)", f",{2 + self._delays.index(node.delay)})")

    def choice(self, condition: str, then: str, otherwise: str) -> str:
        return f"pick({condition}, {then}, {otherwise})"

    def summed(self, term: Expr) -> str:
        return (
            f"sum(arrayfun(@(z) {self(term)}, (-{common.NODES}:{common.NODES})*{common.SPACING}))"
        )


def export_ddebiftool(
    system: DelaySystem, delays: list[Expr], numbers: common.Numbers
) -> tuple[str, list[str]]:
    """The script, and warnings. `numbers.delays` are the values of `delays`."""
    keys, rows = (common.Names(40, _RESERVED.split()) for _ in range(2))
    fields = {parameter(name): keys.new(name) for name in system.parameters}
    values = {fields[parameter(name)]: value for name, value in numbers.parameters.items()}
    used = [each for each in delays if any(x.delay == each for x in atoms_of(State, *system.rates))]
    own = []
    for delay in used:
        own.append(fields.get(delay) or keys.new("delay"))
        values.setdefault(own[-1], numbers.delays[delays.index(delay)])
    apart = [
        (x, name) for x, name in zip(used, own, strict=True) if x.free_symbols and x not in fields
    ]
    warnings = [
        f"the delay {Notation()(delay)} is the parameter {name} of its own in DDE-BifTool, and "
        "does not follow the others there"
        for delay, name in apart[:_MOST_NAMED]
    ]
    if len(apart) > _MOST_NAMED:
        warnings[-1] += f", and the same holds for {len(apart) - _MOST_NAMED} more"
    if not used:
        own.append(keys.new("unused_delay"))
        values[own[-1]] = 0.0
    variables = {each.symbol: rows.new(each.label.text) for each in system.variables}
    names = {symbol: f"par(ip.{name})" for symbol, name in fields.items()}
    names |= {symbol: f"xx(iv.{name},1)" for symbol, name in variables.items()}
    names |= {each.symbol: f"held_{variables[each.symbol]}(xx, par)" for each in system.solved}
    code, places = _MatlabCode(system, names, used), {x.symbol: x.place for x in system.variables}

    def written(symbol: State, value: Expr) -> str:
        try:
            return code(common.with_named_forms(system, value))
        except common.UnwritableError as failure:
            raise failure.at(places[symbol], "DDE-BifTool") from None

    body = [
        f"held_{variables[x]} = @(xx, par) {written(x, y)};" for x, y in system.closed_forms.items()
    ]
    body += [
        "sys_rhs = @(xx, par) [ ...",
        *(f"    ({written(x.symbol, common.rate_of(system, x))}); ..." for x in system.unknowns),
        "];",
    ]
    states = ["; ".join(repr(state[x.name]) for x in system.unknowns) for state in numbers.states]
    masses = ", ".join(str(int(each in system.differential)) for each in system.unknowns)
    lines = [
        f"% {common.comment_text(numbers.title)}",
        *(f"% Mind that {common.comment_text(each)}." for each in warnings),
        "\n% The parameters, and the rows of the state.",
        "ip = struct(); iv = struct(); par = [];",
        *(
            f"ip.{name} = {k}; par({k}) = {value!r};"
            for k, (name, value) in enumerate(values.items(), 1)
        ),
        *(
            f"iv.{variables[x.symbol]} = {k}; % {common.comment_text(common.meaning_of(x))}"
            for k, x in enumerate(system.unknowns, 1)
        ),
        "\n% Column 1 + k of xx is the state at the k-th delay of sys_tau.",
        *_HELPERS,
        *([f"% {common.ABOUT_HELPERS}"] if code.helpers else []),
        *(f"{name} = @(a, b) {code(value)};" for value, name in code.helpers.items()),
        *body,
        f"sys_tau = @() [{', '.join(f'ip.{name}' for name in own)}];",
        "\n% The equilibria that popc finds, a column each.",
        f"equilibria = [{', '.join(f'[{each}]' for each in states)}];",
        "x0 = equilibria(:, 1);",
        _START.format(
            mass=f", 'lhs_matrix', diag([{masses}])" if system.algebraic else "",
            free=own[-1] if used else next(reversed(fields.values()), own[-1]),
        ),
    ]
    return "\n".join(lines) + "\n", warnings

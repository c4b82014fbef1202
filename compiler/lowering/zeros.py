"""Where an expression vanishes, and what is left when that zero is divided out.

If e vanishes where z does, then e = z·(e − e₀)/z, with e₀ its value there. That quotient follows
from rules like those for a derivative (Kahan and Fateman 1999, SIGSAM Bulletin 33(2), 7), and none
of them subtracts nearly equal numbers. Every rule is an identity, so no approximation enters.
"""

import math
import random
from functools import lru_cache

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.differences import DIVIDED_DIFFERENCES, DividedDifference, WherePositive
from popc.compiler.ir.functions import If, Power, Pulse
from popc.compiler.ir.queries import symbols_in

_HIGHEST_ORDER = 6
_PRIME = 2**89 - 1


class _IrregularError(Exception):
    """An expression with no value at the zero, or no rule for its quotient."""


def is_zero(expression: Expr) -> bool:
    """Whether it cancels to 0 as a fraction, with functions taken as further unknowns.

    It is evaluated at one random point, exactly, modulo a prime. The chance of a wrong answer is
    its degree over that prime, and the work is linear, where an expansion's can be exponential.
    """
    try:
        return _residue(expression) == 0
    except ValueError:
        return False


@lru_cache(maxsize=2**16)
def _residue(node: Expr) -> int:
    if node.is_Rational:
        return int(node.p * pow(node.q, -1, _PRIME) % _PRIME)
    if node.is_Pow and node.exp.is_Integer:
        return pow(_residue(node.base), int(node.exp), _PRIME)
    parts = [_residue(each) for each in node.args]
    if node.is_Add or node.is_Mul:
        return (sum(parts) if node.is_Add else math.prod(parts)) % _PRIME
    return random.Random(f"{node.func}{parts}" if parts else hash(node)).randrange(_PRIME)


def as_whole_power(node: Expr) -> tuple[Expr, int]:
    """A base and a whole exponent, with x^(−3/2) as (√x)^−3."""
    if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
        return (node.base if node.exp.q == 1 else sympy.sqrt(node.base)), int(node.exp.p)
    return node, 1


class Zero:
    """The points where z = slope·(part − root) is 0.

    `part` is a symbol, or any subexpression, which then counts as a variable of its own.
    """

    def __init__(self, z: Expr, part: Expr, slope: Expr, root: Expr) -> None:
        self.z, self._part, self._slope, self._root = z, part, slope, root
        self._values: dict[Expr, Expr] = {part: root}
        # The bases whose logarithm the quotients take.
        self.positive: list[Expr] = []

    @staticmethod
    def of(z: Expr) -> "Zero | None":
        """Solved for a part that z is linear in, by preference with no division by a symbol."""
        options = []
        for term in sympy.Add.make_args(z):
            for part in (each for each in sympy.Mul.make_args(term) if not each.is_number):
                slope, rest = term / part, z - term
                if not (slope.has(part) or rest.has(part)):
                    rank = not slope.is_number, not part.is_Symbol, part.sort_key()
                    options.append((rank, part, slope, -rest / slope))
        return Zero(z, *min(options, key=lambda each: each[0])[1:]) if options else None

    def enters(self, node: Expr) -> bool:
        return symbols_in(self._part) <= symbols_in(node) and (
            as_whole_power(node)[0] == self._part or any(map(self.enters, node.args))
        )

    def is_zero_of(self, node: Expr) -> bool:
        try:
            return self.enters(node) and is_zero(self.value(node))
        except _IrregularError:
            return False

    def value(self, node: Expr) -> Expr:
        """The expression where z = 0."""
        if node not in self._values:
            self._values[node] = self._substituted(node) if self.enters(node) else node
        return self._values[node]

    def _substituted(self, node: Expr) -> Expr:
        base, exponent = as_whole_power(node)
        if exponent != 1:
            value = self.value(base) ** exponent
        elif isinstance(node, WherePositive) and self.value(node.args[0]).is_positive:
            value = self.value(node.args[1])
        else:
            value = node.func(*map(self.value, node.args))
        if value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
            raise _IrregularError
        # Functions evaluate themselves at 0 and 1 only if they are given just these.
        return ZERO if is_zero(value) else ONE if is_zero(value - 1) else value

    def factored(self, node: Expr) -> tuple[int, Expr]:
        """n and r, with node = zⁿ·r. As far as the rules reach, r is finite and not 0 at z = 0."""
        if not self.enters(node):
            return 0, node
        base, exponent = as_whole_power(node)
        if exponent != 1:
            order, rest = self.factored(base)
            return (order * exponent, rest**exponent) if order else (0, node)
        order, rest = 0, node
        if node.is_Mul or node.is_Add:
            orders, rests = zip(*map(self.factored, node.args), strict=True)
            if node.is_Mul:
                return (sum(orders), sympy.Mul(*rests)) if any(orders) else (0, node)
            if (order := min(0, *orders)) < 0:
                pairs = zip(orders, rests, strict=True)
                rest = sympy.Add(*(self.z ** (own - order) * each for own, each in pairs))
        while order < _HIGHEST_ORDER and self.is_zero_of(rest):
            try:
                order, rest = order + 1, self._quotient(rest)
            except _IrregularError:
                break
        return order, rest

    def _quotient(self, node: Expr) -> Expr:
        """(node − its value where z = 0)/z."""
        if not self.enters(node):
            return ZERO
        if node == self._part:
            return 1 / self._slope
        if node.is_Add:
            total = sympy.Add(*map(self._quotient, node.args))
            return total if self._slope.is_number else sympy.together(total)
        if node.is_Mul:
            # A factor that vanishes comes first, and then spares the others their quotients.
            first = min(node.args, key=lambda x: (self.enters(x), not self.is_zero_of(x)))
            rest = sympy.Mul(*(each for each in node.args if each is not first))
            later = ZERO if self.is_zero_of(first) else self.value(first) * self._quotient(rest)
            return self._quotient(first) * rest + later
        if isinstance(node, sympy.Pow | Power):
            return self._of_power(node)
        return self._of_function(node)

    def _of_power(self, node: Expr) -> Expr:
        base, exponent = as_whole_power(node)
        if exponent < 0:
            return -self._quotient(base**-exponent) * node * self.value(node)
        if exponent > 1:
            start = self.value(base)
            terms = (base**k * start ** (exponent - 1 - k) for k in range(exponent))
            return self._quotient(base) * sympy.Add(*terms)
        base, exponent = node.args
        start = self.value(base)
        if start == 0:
            raise _IrregularError
        if exponent == sympy.S.Half:
            return self._quotient(base) / (node + self.value(node))
        self.positive += [base, start]
        logarithm = exponent * sympy.log(base)
        return self._chained(sympy.exp, logarithm)

    def _of_function(self, node: Expr) -> Expr:
        if node.func in DIVIDED_DIFFERENCES:
            return self._chained(node.func, node.args[0])
        if isinstance(node, DividedDifference):
            i, j, a, b = node.args
            if not self.enters(a) and is_zero(self.value(b) - a) and j == 1:
                return node.func(i + 1, j, a, b) * self._quotient(b)
        if isinstance(node, sympy.tan):
            return self._quotient(sympy.sin(*node.args) / sympy.cos(*node.args))
        if isinstance(node, Pulse):
            return self._quotient(node.standard(*node.args))
        if isinstance(node, If) and not self.enters(node.args[0]):
            return If(node.args[0], *map(self._quotient, node.args[1:]))
        if isinstance(node, WherePositive) and self.value(node.args[0]).is_positive:
            u, regular, formula = node.args
            return WherePositive(u, self._quotient(regular), (formula - self.value(node)) / self.z)
        raise _IrregularError

    def _chained(self, function: Expr, argument: Expr) -> Expr:
        """The quotient of f(u), which is f[u₀, u] times that of u."""
        start = self.value(argument)
        if function is sympy.log and start == 0:
            raise _IrregularError
        if function in (sympy.sin, sympy.cos):
            # By the addition theorem, so that a phase stays in harmonics for the closures.
            gap, slope = argument - start, function(start + sympy.pi / 2)
            even, odd = (DIVIDED_DIFFERENCES[f](1, 1, 0, gap) for f in (sympy.cos, sympy.sin))
            outer = function(start) * even + slope * odd
        else:
            outer = DIVIDED_DIFFERENCES[function](1, 1, start, argument)
        return outer * self._quotient(argument)

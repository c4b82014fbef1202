"""Closed-form solutions by elimination: linear steps, and quadratics.

Every step is a substitution of bounded size, so unlike a general solver this cannot hang.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import QuadraticRoot
from popc.compiler.ir.queries import degree_in, has_any, symbols_in

# In operations. Past it, a closed form is no longer one that anybody would read.
LARGEST_FORM = 400


@dataclass
class Elimination:
    """Equations `0 = equations[u]`, each keyed by the unknown whose rate it is, being solved."""

    equations: dict[Expr, Expr]
    unknowns: list[Expr]
    # In the order found; each value may hold unknowns that were solved after it.
    solved: dict[Expr, Expr] = field(default_factory=dict)
    # The Jacobian's determinant is this times that of the remaining equations.
    determinant_factor: Expr = ONE

    def solve_linear(self) -> None:
        while self.take_linear_step():
            pass

    def take_linear_step(self, most_unknowns: int | None = None) -> bool:
        """Eliminate an unknown that an equation holds with a coefficient free of all unknowns."""
        steps = self._linear_steps(most_unknowns or len(self.unknowns))
        if not steps:
            return False
        degrees = self._highest_degrees({unknown for _, unknown, _ in steps})
        # Keep the degree down, and avoid dividing by what may be 0 for some parameters.
        costs = [(degrees[x], not slope.is_number, sympy.count_ops(slope)) for _, x, slope in steps]
        key, unknown, coefficient = steps[costs.index(min(costs))]
        parity = list(self.equations).index(key) + self.unknowns.index(unknown)
        self.determinant_factor *= (-1) ** parity * coefficient
        rest = self.equations[key].xreplace({unknown: ZERO})
        self.assign(key, unknown, simplest(-rest / coefficient))
        return True

    def unknowns_in(self, equation: Expr) -> list[Expr]:
        present = symbols_in(equation)
        return [unknown for unknown in self.unknowns if unknown in present]

    def assign(self, key: Expr, unknown: Expr, value: Expr) -> None:
        del self.equations[key]
        self.unknowns.remove(unknown)
        self.solved[unknown] = value
        self.equations = {
            other: each.xreplace({unknown: value}) if unknown in symbols_in(each) else each
            for other, each in self.equations.items()
        }

    def _linear_steps(self, most_unknowns: int) -> list[tuple[Expr, Expr, Expr]]:
        """The steps from the equations with the fewest unknowns that offer any."""
        by_size: dict[int, list[Expr]] = {}
        unknowns = set(self.unknowns)
        for key, equation in self.equations.items():
            by_size.setdefault(len(symbols_in(equation) & unknowns), []).append(key)
        for size in sorted(size for size in by_size if size <= most_unknowns):
            steps = [
                (key, unknown, coefficient)
                for key in by_size[size]
                for unknown in self.unknowns_in(self.equations[key])
                if (coefficient := _linear_coefficient(self.equations[key], unknown)) is not None
                and not has_any(coefficient, self.unknowns)
            ]
            if steps:
                return steps
        return []

    def _highest_degrees(self, unknowns: set[Expr]) -> dict[Expr, float]:
        degrees = dict.fromkeys(unknowns, 0.0)
        for equation in self.equations.values():
            for unknown in symbols_in(equation) & unknowns:
                degrees[unknown] = max(degrees[unknown], degree_in(equation, [unknown]))
        return degrees

    def in_dependency_order(self) -> dict[Expr, Expr]:
        return dict(reversed(self.solved.items()))


@lru_cache(maxsize=2**14)
def _linear_coefficient(equation: Expr, unknown: Expr) -> Expr | None:
    if sympy.count_ops(equation) > LARGEST_FORM or degree_in(equation, [unknown]) != 1:
        return None
    coefficient = equation.diff(unknown)
    return coefficient if sympy.expand(coefficient) != 0 else None


def coefficients(polynomial: Expr, unknown: Expr, most: int) -> list[Expr] | None:
    """The coefficients from the constant up, unexpanded; None past the degree `most`."""
    if degree_in(polynomial, [unknown]) > most + 2 or sympy.count_ops(polynomial) > LARGEST_FORM:
        return None
    found = [
        polynomial.diff(unknown, power).xreplace({unknown: ZERO}) / sympy.factorial(power)
        for power in range(int(degree_in(polynomial, [unknown])) + 1)
    ]
    while found and sympy.expand(found[-1]) == 0:
        found.pop()
    return found if len(found) <= most + 1 else None


def falling_root(constant: Expr, linear: Expr, square: Expr) -> Expr:
    """The root of the quadratic at which it falls, with positive common factors taken out."""
    common = sympy.gcd_list([sympy.together(each) for each in (constant, linear, square)])
    scale = abs(square.as_content_primitive()[0]) * _positive_part(common.as_coeff_Mul()[1])
    return QuadraticRoot(*(simplest(each / scale) for each in (-square, -linear, constant)))


def _positive_part(product: Expr) -> Expr:
    """The even powers in a product."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(product))
    return sympy.Mul(*(base ** (2 * int(exp / 2)) for base, exp in powers if exp.is_Integer))


def sign_carrier(value: Expr) -> Expr:
    """A simple product with the sign of `value`, where that is not 0."""
    coefficient, rest = sympy.factor_terms(value).as_coeff_Mul()
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(rest))
    odd = (base if exp.is_odd else base**exp for base, exp in powers if not exp.is_even)
    return sympy.sign(coefficient) * sympy.Mul(*odd)


def simplest(expression: Expr) -> Expr:
    """The shortest of a few cheap rewritings."""
    if sympy.count_ops(expression) > LARGEST_FORM // 4:
        return expression
    expanded = sympy.expand_mul(expression)
    forms = (expression, _distributed(expression), expanded, sympy.factor_terms(expanded))
    return min(forms, key=sympy.count_ops)


def _distributed(product: Expr) -> Expr:
    """a·(b + c) as a·b + a·c, with any brackets inside b and c left alone."""
    factors = sympy.Mul.make_args(product)
    total = next((factor for factor in factors if factor.is_Add), None)
    if total is None:
        return product
    rest = sympy.Mul(*(factor for factor in factors if factor is not total))
    return sympy.Add(*(rest * term for term in total.args))

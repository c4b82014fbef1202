"""Closed-form solutions by elimination: linear steps, and quadratics.

Every step is a substitution of bounded size, so unlike a general solver this cannot hang.
"""

from typing import NamedTuple

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Expr
from popc.compiler.ir.functions import QuadraticRoot
from popc.compiler.ir.likeness import OncePerForm
from popc.compiler.ir.queries import degree_in, has_any, symbols_in

# In operations. Past it, a closed form is no longer one that anybody would read.
LARGEST_FORM = 400


class _Step(NamedTuple):
    """An equation holds the unknown with a coefficient that is free of all unknowns."""

    key: Expr
    unknown: Expr
    coefficient: Expr
    length: int


class Elimination:
    """Equations `0 = equations[u]`, each keyed by the unknown whose rate it is, being solved.

    A step changes few of a network's equations, so what is known of the others is kept.
    """

    def __init__(self, equations: dict[Expr, Expr]) -> None:
        self.equations = dict(equations)
        # In the order found; each value may hold unknowns that were solved after it.
        self.solved: dict[Expr, Expr] = {}
        # The Jacobian's determinant is this times that of the remaining equations.
        self.determinant_factor: Expr = ONE
        self._places = {unknown: place for place, unknown in enumerate(equations)}
        # By key: the unknowns that the equation holds, and the steps that it offers.
        self._present: dict[Expr, list[Expr]] = {}
        self._steps: dict[Expr, list[_Step]] = {}
        # By unknown and key: its degree in each equation that holds it.
        self._degrees: dict[Expr, dict[Expr, float]] = {unknown: {} for unknown in equations}
        self._coefficient, self._simplest = OncePerForm(_linear_coefficient), OncePerForm(simplest)
        for key in equations:
            self._examine(key)

    @property
    def unknowns(self) -> list[Expr]:
        return list(self._degrees)

    def unknowns_of(self, key: Expr) -> list[Expr]:
        return self._present[key]

    def solve_linear(self) -> None:
        while self.take_linear_step():
            pass

    def take_linear_step(self, most_unknowns: int | None = None) -> bool:
        """Eliminate an unknown that an equation holds with a coefficient free of all unknowns."""
        steps = self._linear_steps(most_unknowns or len(self._degrees))
        if not steps:
            return False
        key, unknown, coefficient, _ = min(steps, key=self._cost)
        parity = list(self.equations).index(key) + self.unknowns.index(unknown)
        self.determinant_factor *= (-1) ** parity * coefficient
        rest = self.equations[key].xreplace({unknown: ZERO})
        self.assign(key, unknown, self._simplest(-rest / coefficient))
        return True

    def assign(self, key: Expr, unknown: Expr, value: Expr) -> None:
        self.solved[unknown] = value
        for other in self._degrees[unknown].keys() - {key}:
            self.equations[other] = self.equations[other].xreplace({unknown: value})
        self.take_out([key], [unknown])

    def take_out(self, keys: list[Expr], unknowns: list[Expr]) -> None:
        """These equations fix these unknowns, which count as known from now on."""
        for key in keys:
            self._forget(key)
            del self.equations[key], self._present[key]
        changed = {key: None for unknown in unknowns for key in self._degrees[unknown]}
        for key in changed:
            self._forget(key)
        for unknown in unknowns:
            del self._degrees[unknown]
        for key in changed:
            self._examine(key)

    def in_dependency_order(self) -> dict[Expr, Expr]:
        return dict(reversed(self.solved.items()))

    def _examine(self, key: Expr) -> None:
        equation = self.equations[key]
        present = (each for each in symbols_in(equation) if each in self._degrees)
        self._present[key] = sorted(present, key=self._places.__getitem__)
        for unknown in self._present[key]:
            self._degrees[unknown][key] = degree_in(equation, [unknown])

    def _forget(self, key: Expr) -> None:
        self._steps.pop(key, None)
        for unknown in self._present[key]:
            del self._degrees[unknown][key]

    def _cost(self, step: _Step) -> tuple[float, bool, int]:
        """Keep the degree down, and avoid dividing by what may be 0 for some parameters."""
        degree = max(self._degrees[step.unknown].values())
        return degree, not step.coefficient.is_number, step.length

    def _linear_steps(self, most_unknowns: int) -> list[_Step]:
        """The steps from the equations with the fewest unknowns that offer any."""
        by_size: dict[int, list[Expr]] = {}
        for key, present in self._present.items():
            by_size.setdefault(len(present), []).append(key)
        for size in sorted(size for size in by_size if size <= most_unknowns):
            if steps := [step for key in by_size[size] for step in self._steps_of(key)]:
                return steps
        return []

    def _steps_of(self, key: Expr) -> list[_Step]:
        if key not in self._steps:
            equation, present = self.equations[key], self._present[key]
            self._steps[key] = [
                _Step(key, unknown, coefficient, sympy.count_ops(coefficient))
                for unknown in present
                if self._degrees[unknown][key] == 1
                and (coefficient := self._coefficient(equation, unknown)) is not None
                and not has_any(coefficient, present)
            ]
        return self._steps[key]


def _linear_coefficient(equation: Expr, unknown: Expr) -> Expr | None:
    """For an equation of the first degree in the unknown."""
    if sympy.count_ops(equation) > LARGEST_FORM:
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

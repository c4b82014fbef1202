"""Exact derivatives of generated numpy functions, by dual numbers.

A Dual is value + slope · ε with ε² = 0. Its parts may be Duals in another ε, which gives mixed
derivatives of any order. All Duals that meet in one operation have to be nested equally deep.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class Dual:
    __slots__ = ("slope", "value")

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope)

    def __sub__(self, other: Any) -> "Dual":
        return self.__add__(-1 * other)

    def __rsub__(self, other: Any) -> "Dual":
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> "Dual":
        value, slope = _parts(other)
        quotient = np.divide(self.value, value)
        return Dual(quotient, np.divide(self.slope - quotient * slope, value))

    def __rtruediv__(self, other: Any) -> "Dual":
        return Dual(other, 0.0) / self

    def __pow__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            power = np.power(self.value, other.value)
            by_base = other.value * np.power(self.value, other.value - 1) * self.slope
            by_exponent = np.where(primal(power) == 0, 0.0, power * np.log(self.value))
            return Dual(power, by_base + by_exponent * other.slope)
        lower = np.power(self.value, np.where(other == 0, 0, other - 1.0))
        return Dual(np.power(self.value, 1.0 * other), other * lower * self.slope)

    def __rpow__(self, other: Any) -> "Dual":
        return Dual(other, 0.0) ** self

    def __abs__(self) -> "Dual":
        return self * np.where(primal(self) < 0, -1.0, 1.0)

    def __lt__(self, other: Any) -> Any:
        return primal(self) < primal(other)

    def __le__(self, other: Any) -> Any:
        return primal(self) <= primal(other)

    def __gt__(self, other: Any) -> Any:
        return primal(self) > primal(other)

    def __ge__(self, other: Any) -> Any:
        return primal(self) >= primal(other)

    def __eq__(self, other: object) -> Any:
        return primal(self) == primal(other)

    def __ne__(self, other: object) -> Any:
        return primal(self) != primal(other)

    def __array_ufunc__(self, function: np.ufunc, _method: str, *arguments: Any) -> Any:
        name = function.__name__
        if name in _SLOPES:
            value = function(self.value)
            return Dual(value, _SLOPES[name](self.value, value) * self.slope)
        if name in _OPERATORS:
            first, second = arguments
            operator = _OPERATORS[name]
            if first is self:
                return getattr(self, f"__{operator}__")(second)
            return getattr(self, f"__r{operator}__")(first)
        if name == "arctan2":
            (y, dy), (x, dx) = map(_parts, arguments)
            return Dual(function(y, x), np.divide(x * dy - y * dx, x * x + y * y))
        # What remains is constant between its jumps: comparisons, floor and ceil.
        return function(*map(primal, arguments))

    def __array_function__(self, function: Any, _types: Any, arguments: Any, _options: Any) -> Any:
        assert function is np.where
        condition, *branches = arguments
        pairs = zip(*map(_parts, branches), strict=True)
        return Dual(*(np.where(primal(condition), *pair) for pair in pairs))


_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
_OPERATORS["power"] = "pow"
# Of an argument and the function's value there.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda _, y: y,
    "log": lambda x, _: np.divide(1, x),
    "sqrt": lambda _, y: np.divide(0.5, y),
    "sin": lambda x, _: np.cos(x),
    "cos": lambda x, _: -np.sin(x),
    "tan": lambda _, y: 1 + y * y,
    "sinh": lambda x, _: np.cosh(x),
    "cosh": lambda x, _: np.sinh(x),
    "tanh": lambda _, y: 1 - y * y,
    "arctan": lambda x, _: np.divide(1, 1 + x * x),
    "erf": lambda x, _: 2 / np.sqrt(np.pi) * np.exp(-x * x),
    "erfc": lambda x, _: -2 / np.sqrt(np.pi) * np.exp(-x * x),
}


def _parts(item: Any) -> tuple[Any, Any]:
    return (item.value, item.slope) if isinstance(item, Dual) else (item, 0.0)


def primal(item: Any) -> Any:
    while isinstance(item, Dual):
        item = item.value
    return item


def seeded(value: Any, slopes: Sequence[Any]) -> Any:
    """value + Σ slopes[i] · εᵢ."""
    for slope in slopes:
        value = Dual(value, slope)
    return value


def derivative(item: Any, chosen: int, depth: int) -> Any:
    """The coefficient of the product of those εᵢ, i < depth, whose bit is set in `chosen`."""
    for level in reversed(range(depth)):
        item = _parts(item)[chosen >> level & 1]
    return item

"""Weights and coefficients: integers stay exact, and sums do not depend on their order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from pulser_tlsg.errors import InputError

Number: TypeAlias = int | float
Exact: TypeAlias = int | Fraction

# Sums of many such numbers still fit a float.
LARGEST = 1e300


def checked_number(value: object, kind: str, owner: object) -> Number:
    """A finite number as a plain int or float. An error calls it "The <kind> <owner>"."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, Decimal):
        value = Fraction(value) if value.is_finite() else math.nan
    if not isinstance(value, int | float | Real):
        raise InputError(
            f"The {kind} {owner!r} is {value!r}, a {type(value).__name__}, but must be a real "
            "number. Convert it with int() or float()."
        )
    if not -LARGEST <= value <= LARGEST:  # type: ignore[operator]
        shown = repr(value) if isinstance(value, float) else "too large"
        raise InputError(
            f"The {kind} {owner!r} is {shown}, but must be a finite number within "
            f"±{LARGEST:g}. Replace or rescale it."
        )
    if isinstance(value, float):
        return float(value)
    whole = isinstance(value, int | Integral) or getattr(value, "denominator", None) == 1
    return int(value) if whole else float(value)  # type: ignore[arg-type]


def total(numbers: Iterable[Number]) -> Number:
    """The exact sum of integers, or the correctly rounded sum if a float is among them."""
    whole, floats = 0, []
    for number in numbers:
        if isinstance(number, float):
            floats.append(number)
        else:
            whole += number
    return math.fsum([whole, *floats]) if floats else whole


def exact(number: Number) -> Exact:
    """A float as the decimal that it prints as, so that 0.1 + 0.2 - 0.3 leaves no crumb."""
    return Fraction(repr(number)) if isinstance(number, float) else number


def plain(number: Exact) -> Number:
    """An exact number as a weight."""
    return number if isinstance(number, int) else float(number)

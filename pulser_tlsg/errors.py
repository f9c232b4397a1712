"""The package's exceptions and its warning, and the checks of options that raise them.

A message names an option through `option`, as in ``f"Try {option('effort', 3)}."``. Python then
shows ``effort=3``, and the command line and the specs use `worded` to show their own spelling.
"""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from types import ModuleType
from typing import NamedTuple, ParamSpec, TypeGuard, TypeVar

# The marker around an option in a message. It is random, so that a user's text cannot contain it.
_PLACEHOLDER_MARK = f"\ufdd0{os.urandom(8).hex()}"
_OPTION_PLACEHOLDER = re.compile(f"{_PLACEHOLDER_MARK}(.*?){_PLACEHOLDER_MARK}")


class Mention(NamedTuple):
    """An option that a message names, with the value that the message suggests, if any."""

    name: str
    value: bool | float | str | None = None

    def __str__(self) -> str:
        """Return the option as Python spells it, such as ``effort=3``."""
        return self.name if self.value is None else f"{self.name}={self.value!r}"


def option(name: str, value: bool | float | str | None = None) -> str:
    """Return a placeholder for an option's name and suggested value, to put in an error message.

    This package's exceptions and `warn` find the placeholder by its markers, and replace it with
    ``effort=3`` for Python or ``--effort 3`` for the command line. It is of no use elsewhere.
    """
    as_json = json.dumps([name, value], default=lambda numpy_number: numpy_number.item())
    return f"{_PLACEHOLDER_MARK}{as_json}{_PLACEHOLDER_MARK}"


class _MessageWithOptions(Exception):
    """A message split into text and mentions of options. ``at`` is the option at fault, if any."""

    def __init__(self, message: object = "", *more: object, at: str | None = None) -> None:
        """Split the message at the placeholders that `option` made, and spell them for Python.

        The split gives plain text at even indices, and each option's name and value, as JSON, at
        odd ones. ``at`` names the option at fault.
        """
        pieces = enumerate(_OPTION_PLACEHOLDER.split(str(message)))
        self.parts = tuple(Mention(*json.loads(text)) if i % 2 else text for i, text in pieces)
        self.at = at
        super().__init__(self.worded(str), *more)

    def worded(self, wording: Callable[[Mention], str]) -> str:
        """Return the message, with each option spelled by the function ``wording``."""
        return "".join(part if isinstance(part, str) else wording(part) for part in self.parts)

    @property
    def quoted(self) -> str:
        """The message in a form that can be put inside another error's message.

        Each option that it names becomes a placeholder again, so that the new message can still
        spell it as ``effort=3`` for Python or as ``--effort 3`` for the command line.
        """
        return self.worded(lambda mention: option(*mention))


class TLSGError(_MessageWithOptions):
    """The base of every error that this package raises on purpose."""


class InputError(TLSGError, ValueError):
    """The input is wrong, or does not fit the device, the backend or a stated limit."""


class KeywordError(InputError, TypeError):
    """A function was given a keyword that it does not take."""


class RunError(TLSGError, RuntimeError):
    """A run that was properly asked for failed."""


class TLSGWarning(_MessageWithOptions, UserWarning):
    """A warning that the work went on, but not exactly as it was asked for."""


def warn(message: str, *, at: str | None = None) -> None:
    """Issue a `TLSGWarning` that points to the nearest calling line outside this package.

    ``at`` is the name of the option that the warning concerns, if any.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(TLSGWarning(message, at=at), stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module of an optional dependency, or say how to install it."""
    try:
        # Some of them change the warning filters on import.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the {extra} extra ({error}). In a clone of pulser-tlsg, run: "
            f'pip install ".[{extra}]"'
        ) from error


_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_ADVICE_BY_KEYWORDS = {
    ("tolerance", "budget", "time_step", "bond_dimension"): (
        "Accuracy is set in a config, such as config=FastConfig(tolerance=0.01, budget=60)."
    ),
    (
        "pieces",
        "runs",
        "piece_atoms",
    ): "For the loop over pieces, call solve_in_pieces(problem, runs=...).",
    ("device", "placement", "resolution", "copies", "kernelize"): "It is an option of encode.",
    ("duration", "schedule"): "It is an option of annealing_sequence.",
    ("backend", "shots", "noise"): "It is an option of sample.",
    ("repair", "best_known"): "It is an option of decode.",
}
"""Advice for the keywords that are most often given to the wrong function."""


def refuse_unknown_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first keyword that is not known, and say where it belongs or what is nearest."""
    for name in given:
        if name in known:
            continue
        advice = [text for names, text in _ADVICE_BY_KEYWORDS.items() if name in names]
        advice += [f"Did you mean {near!r}?" for near in difflib.get_close_matches(name, known, 1)]
        advice.append(f"It takes {', '.join(known)}.")
        raise KeywordError(f"{function} has no option {name!r}. {advice[0]}")


def checks_keywords(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Decorate a public function, so that an unknown keyword gets an error with advice."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        """Call the decorated function, after refusing any keyword that it does not take."""
        refuse_unknown_keywords(function.__name__, keywords, known)
        return function(*args, **keywords)

    return checked


def refusal(name: str, value: object, requirement: str) -> InputError:
    """Return the error "``name`` is ``value``, but must be ``requirement``", to be raised.

    ``name`` is the name of an option, or else a phrase that describes the wrong value.
    """
    if name.isidentifier() and name.islower():
        return InputError(f"{option(name)} is {value!r}, but must be {requirement}", at=name)
    return InputError(f"{name} is {value!r}, but must be {requirement}")


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return the value if it is one of the choices, or raise an error that suggests the nearest."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    lowered = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    raise refusal(name, value, f"one of {', '.join(choices)}.{hint}")


def whole_number(name: str, value: object, *, least: int = 0) -> int:
    """Return the value as an int, after checking that it is whole and at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise refusal(name, value, f"a whole number of at least {least}.")
    return int(value)


def positive_number(name: str, value: object, unit: str = "") -> float:
    """Return the value as a float, after checking that it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        of_unit = f" of {unit}" if unit else ""
        raise refusal(name, value, f"a positive number{of_unit}.")
    return float(value)


def positive_or_infinite(name: str, value: object) -> float:
    """Return the value as a float, if it is above zero. The text "inf" stands for infinity."""
    number = math.inf if isinstance(value, str) and value == "inf" else value
    if isinstance(number, bool) or not isinstance(number, Real) or not float(number) > 0:
        raise refusal(name, value, "a positive number, or inf.")
    return float(number)


def is_bitstring(value: object) -> TypeGuard[str]:
    """Return whether a value is a string of only 0s and 1s. The empty string counts."""
    return isinstance(value, str) and not value.strip("01")


def switch(name: str, value: object) -> bool:
    """Return a True-or-False option as a bool. Text is refused, since "no" would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise refusal(name, value, "True or False.")
    return bool(value)

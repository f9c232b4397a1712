"""The package's exceptions and its warning."""

from __future__ import annotations

import importlib
import inspect
import warnings
from types import ModuleType


class TLSGError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(TLSGError, ValueError):
    """The input is wrong, or does not fit the device, the backend or a stated limit."""


class RunError(TLSGError, RuntimeError):
    """A run that was properly asked for failed."""


class TLSGWarning(UserWarning):
    """The work went on, but not quite as it was asked for."""


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TLSGWarning, stacklevel=level)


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

"""Numba's decorator with the package's settings, typed so that mypy sees through it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    return cast(Callable[[Function], Function], numba.njit(cache=True, nogil=True, **options))

"""Argument checks shared by all layers."""

import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.annex import require_fetched

PathLike = str | os.PathLike[str]


def check_positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a float, or raise unless it is a finite positive number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 <= value < math.inf or (value == 0 and not allow_zero):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be a finite {kind} number, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, *, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int, or raise unless it is a whole number in range."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < low or (high is not None and value > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or raise unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def check_threads(num_threads: Any) -> None:
    """Raise unless `num_threads` is None or a thread count as DIPY spells it."""
    if num_threads is not None and (
        check_count("num_threads", num_threads, low=-1024, high=1024) == 0
    ):
        raise ValueError("num_threads cannot be 0. Use None or -1 for all cores.")


def check_sh_order(sh_order_max: Any) -> int:
    """Return `sh_order_max`, or raise unless it is even and within 2 to 20."""
    if check_count("sh_order_max", sh_order_max, low=2, high=20) % 2:
        raise ValueError(f"sh_order_max must be even, not {sh_order_max}.")
    return int(sh_order_max)


def real_array(name: str, values: ArrayLike) -> NDArray:
    """Return `values` as an array, or raise unless they are real numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        hint = " Take its magnitude first." if array.dtype.kind == "c" else ""
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.{hint}")
    return array


def finite(values: ArrayLike) -> NDArray:
    """Return a copy of `values` with 0 for NaN and infinity."""
    return np.where(np.isfinite(values), values, False)  # False keeps any dtype


def finite_matrix(name: str, values: ArrayLike) -> NDArray:
    """Return `values` as a non-empty, finite matrix of float32 or float64."""
    array = real_array(name, values)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix; its shape is {array.shape}."
        )
    # min and max pass NaN on without a temporary of the array's size.
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace them.")
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def boolean_mask(mask: ArrayLike) -> NDArray[np.bool_]:
    """Return a new, non-empty boolean mask; NaN counts as outside."""
    array = real_array("mask", mask)
    inside = np.ascontiguousarray((array != 0) & ~np.isnan(array))
    if not inside.any():
        raise ValueError("The mask is empty. Give a mask with at least one voxel.")
    return inside


def existing_file(path: PathLike) -> Path:
    """Return `path`, or raise unless it names a file."""
    path = Path(path)
    require_fetched([path])
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(
            f"{path} is a link to {os.readlink(path)}, which does not exist. Restore "
            "that file, or mend the link."
        )
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}. Check the path.")
    return path

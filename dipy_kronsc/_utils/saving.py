"""How a dictionary says what defines it, without knowing any file format."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar

# Arrays, sparse matrices and further such records, by name. "kind" is text.
Arrays: TypeAlias = dict[str, Any]

Class = TypeVar("Class", bound=type["Savable"])

_CLASSES: dict[str, type["Savable"]] = {}


class Savable:
    """The base of dictionaries. One that is marked `saved_as` defines both methods."""

    def _to_arrays(self) -> Arrays:
        """Return the numbers that define this object."""
        raise NotImplementedError

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        """Rebuild the object from `arrays` alone, since defaults may change."""
        raise NotImplementedError


def saved_as(kind: str) -> Callable[[Class], Class]:
    """Give a class its name in saved fits. Subclasses do not inherit it."""

    def register(cls: Class) -> Class:
        _CLASSES[kind] = cls
        return cls

    return register


def is_savable(item: Savable) -> bool:
    """Return whether arrays say all about `item`, unlike a user's own class."""
    return type(item) in _CLASSES.values()


def to_arrays(item: Savable) -> Arrays:
    """Return what defines `item`, with its kind."""
    for kind, cls in _CLASSES.items():
        if type(item) is cls:
            return {"kind": kind, **item._to_arrays()}
    raise TypeError(
        f"A fit on your own {type(item).__name__} cannot be saved, as the file holds "
        "no code. Fit with it as a matrix or a Separable, or save fit.coef with "
        "scipy.sparse."
    )


def from_arrays(arrays: Arrays) -> Any:
    """Rebuild the dictionary for which `to_arrays` returned `arrays`."""
    if arrays["kind"] not in _CLASSES:
        raise ValueError(f"unknown dictionary {arrays['kind']!r}")
    return _CLASSES[arrays["kind"]]._from_arrays(arrays)

"""Between a workflow's `run` and the tables of flags and outputs.

DIPY builds a command line from the signature and the docstring of `run`. It pairs their
entries by position and finds each type by a word, so both are made here.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar, get_args

from dipy_kronsc.workflows.flags import OPPOSITES, Flags
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.outputs import OUTPUTS

Run = TypeVar("Run", bound=Callable[..., Any])

_TYPE_WORDS = {
    bool: "bool",
    int: "int",
    float: "float",
    list[float]: "variable float",
}


class _Usual(str):
    """An output's default name, which unlike any other does not ask for that output."""


def with_flags(command: str, own_help: str) -> Callable[[Run], Run]:
    """Spell out the ``**flags`` of that command's `run`, after its own parameters."""

    def decorate(run: Any) -> Any:
        *parameters, _ = inspect.signature(run).parameters.values()
        summary, flags = inspect.cleandoc(run.__doc__ or ""), _flags_of(command)
        lines = [f"{summary}\n\nParameters\n----------{own_help}"]
        for name, (default, kind, text) in flags.items():
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(
                inspect.Parameter(name, keyword, default=default, annotation=kind)
            )
            lines.append(f"{name} : {_type_word(kind)}, optional")
            lines.append(textwrap.indent(textwrap.fill(text), "    "))
        run.__signature__ = inspect.Signature(parameters, return_annotation=None)
        run.__kwdefaults__ = {name: default for name, (default, *_) in flags.items()}
        run.__doc__ = "\n".join(lines) + "\n"
        return run

    return decorate


def options_of(command: str, given: Mapping[str, Any]) -> Options:
    """Return the record for the keyword arguments that its `run` was `given`."""
    flags = {name: default for name, (default, *_) in _flags_of(command).items()}
    if unknown := given.keys() - flags.keys():
        raise TypeError(f"run() got an unexpected keyword argument {min(unknown)!r}")
    flags |= given
    names = {flag: flags.pop(flag) for flag in OUTPUTS if flag in flags}
    names = {flag: name for flag, name in names.items() if not isinstance(name, _Usual)}
    for name, opposite in OPPOSITES.items():
        if name in flags:
            flags[name] = _state(name, flags[name], flags.pop(opposite))
    if flags.get("reversed_files") or flags.get("field_map_files"):
        flags["preprocess"] = True
    if "out_motion" in names and flags["correct_motion"] is None:
        flags["correct_motion"] = True
    needs_density = command == "bids" or flags.get("odf") == "multi_tissue"
    needs_density |= flags.get("track") is not None
    needs_density |= any(OUTPUTS[flag].needs == "density" for flag in names)
    return Options(
        command=command, output_names=names, needs_density=needs_density, **flags
    )


def _state(name: str, on: bool | None, off: bool | None) -> bool | None:
    """Return the setting `name`, from its own flag, `on`, and its opposite, `off`."""
    if on and off:
        raise ValueError(f"Give {name} or {OPPOSITES[name]}, not both.")
    if off:
        return False
    if not on and off is not None:  # DIPY's parser gives False for every absent flag
        return None
    return on


def _flags_of(command: str) -> dict[str, tuple[Any, Any, str]]:
    """Return the default, the type and the help of each."""
    flags = {}
    for setting in fields(Flags):
        about = setting.metadata
        if command in about["defaults"]:
            default = about["defaults"][command]
            flags[setting.name] = default, setting.type, about["help"]
            if "opposite" in about:
                flags[about["opposite"]] = default, setting.type, about["off"]
    for flag, output in OUTPUTS.items():
        if command != "bids" and (name := getattr(output, command)):
            flags[flag] = _Usual(name), str, f"{output.description}."
    return flags


def _type_word(kind: Any) -> str:
    first = (*get_args(kind), kind)[0]  # without "| None"
    others = "variable string" if str(first).startswith("list") else "string"
    return _TYPE_WORDS.get(first, others)

"""From wildcards and output flags to one job per subject."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Set
from pathlib import Path
from typing import NamedTuple

from dipy.workflows.multi_io import concatenate_inputs

from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.checks import PathLike, check_choice
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.tables import find_tables
from dipy_kronsc.io.images import is_image_name
from dipy_kronsc.workflows.cohort.pairing import expand, is_one_file, pair
from dipy_kronsc.workflows.flags import COMMANDS
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import Job, Paths, is_saved_fit
from dipy_kronsc.workflows.subject.outputs import (
    OUTPUTS,
    needs_of,
    parts_of,
    template_switches,
    usual_names,
    wanted_outputs,
)

# The inputs that a flag names, by their roles. The others are positional.
_INPUT_FLAGS = {
    "sigma": "sigma_files",
    "weights": "weight_files",
    "phase": "phase_files",
    "imaginary": "imaginary_files",
    "reversed": "reversed_files",
    "field_map": "field_map_files",
    "T1": "anatomy_files",
}
# All that a command can be told beside a saved fit.
_SETTINGS_OF_OUTPUTS = {
    "odf",
    "frf",
    "response_files",
    "remove_bias",
    "track",
    "small_files",
    "sphere_name",
    "relative_peak_threshold",
    "min_separation_angle",
    "target_bvals",
    "target_bvecs",
    "b0_threshold",
    "bvecs_tol",
}
_OUTPUTS_OF_THE_SCAN = {"out_residual", "out_quality", "out_corrected"}
# By the suffix of an output's usual name. Any other takes any name.
_SUFFIXES = {
    ".gz": (".nii", ".nii.gz"),
    ".pam5": (".pam5",),
    ".trx": (".trx", ".tck", ".trk"),
    ".png": (".png", ".pdf", ".svg", ".jpg"),
}
_LONGEST_NAME = 255  # bytes, on nearly every file system


class Patterns(NamedTuple):
    """A command's positional arguments: names of files, or wildcards."""

    dwi: PathLike
    bvals: PathLike | None
    bvecs: PathLike | None
    mask: PathLike | None


def plan_jobs(
    options: Options, given: Patterns, strategy: str, mix_names: bool
) -> list[Job]:
    """Check all that can be checked without reading a scan, and list the jobs."""
    check_choice("out_strat", strategy, ("absolute", "append", "prepend"))
    _refuse_unmade_outputs(options)
    subjects = _match_subjects(given, options)
    has_saved_fit = any(is_saved_fit(files["dwi"]) for files in subjects)
    names = _output_names(options, "mask" in subjects[0], has_saved_fit)
    if has_saved_fit:
        _check_saved_fit(options, set().union(*subjects), names.keys())

    jobs = []
    for files in subjects:
        folder = _output_folder(files["dwi"], Path(options.out_dir), strategy)
        prefix = _mixed_prefix(files, names.values()) if mix_names else ""
        outputs = {
            flag: (folder / name).with_name(prefix + name.name)
            for flag, name in names.items()
        }
        jobs.append(_job(options, files, outputs))
    refuse_collisions(
        jobs,
        "Give each its own name; for several subjects use --out_strat append or "
        "prepend, or --mix_names.",
    )
    return jobs


def refuse_collisions(jobs: list[Job], advice: str) -> None:
    """Raise if an output would replace an input or, with `advice`, another output."""
    uses = Counter(destination(path) for job in jobs for path in job.outputs.values())
    inputs = [path for job in jobs for path in job.sources.values()]
    inputs += [beside(path, ".json") for path in inputs if is_image_name(path)]
    for path in inputs:
        if destination(path) in uses:
            raise ValueError(
                f"The input {path} is also an output. Choose another output name."
            )
    for path, count in uses.items():
        if count > 1:
            raise ValueError(f"{count} outputs would collide at {path}. {advice}")


def _refuse_unmade_outputs(options: Options) -> None:
    """Raise for an output that is named but not made. A name never adds any work."""
    saves_scan = options.save_corrected or "out_corrected" in options.output_names
    if saves_scan and not options.preprocess:
        raise ValueError(
            "Nothing is corrected, so there is no corrected scan to save. Add "
            "--preprocess."
        )
    for flag in options.output_names:
        switch = OUTPUTS[flag].switch
        if switch == "track" and options.track is None:
            lack = "Say how many streamlines that file is to hold, as in --track 20000"
        elif needs_of(flag) == "density" and not options.makes_density:
            lack = "It comes of the fibre density, so add --odf multi_tissue"
        elif switch == "responses" and options.response_files:
            lack = "With response_files no response is estimated, so none is written"
        elif switch == "bias" and options.remove_bias is False:
            lack = "With keep_bias there is no bias field"
        elif switch == "motion" and not options.corrects_motion:
            lack = "That takes --preprocess, without --keep_motion"
        elif switch == "field" and not _has_field_source(options):
            lack = "That takes --reversed_files, --field_map_files or --anatomy_files"
        elif not template_switches(options).get(switch, True):
            lack = (
                "That takes --atlas, and for bundles and profiles a folder of bundles"
            )
        elif switch == "bundles" and Path(options.output_names[flag]).suffix != ".trx":
            lack = "Only a .trx file can hold the bundles' names"
        else:
            continue
        raise ValueError(f"{flag} names a file that would not be made. {lack}.")


def _has_field_source(options: Options) -> bool:
    return any([options.reversed_files, options.field_map_files, options.anatomy_files])


def _output_names(options: Options, has_mask: bool, has_saved_fit: bool) -> Paths:
    """Return the name of every file that each subject gets, by its flag."""
    lacks_mask = not (has_mask or has_saved_fit)
    is_table_named = options.output_names.keys() & {"out_bval", "out_bvec"}
    is_table_changed = options.corrects_motion or options.target_paths or options.shells
    planned = {
        "motion": options.corrects_motion,
        "field": _has_field_source(options),
        "no mask": lacks_mask,
        "brain": lacks_mask and options.writes_density,
        "new table": bool(is_table_changed or is_table_named or has_saved_fit),
    }
    usual = usual_names(options.command)
    names = {}
    for flag, name in wanted_outputs(options, planned).items():
        suffixes = _SUFFIXES.get(Path(usual[flag]).suffix)
        if suffixes is not None and not name.endswith(suffixes):
            raise ValueError(
                f"{flag} must end in {' or '.join(suffixes)}, unlike {name!r}."
            )
        names[flag] = Path(name)
        names |= parts_of(flag, Path(name))
    return names


def _check_saved_fit(options: Options, roles: Set[str], outputs: Set[str]) -> None:
    """Raise if any of the settings, inputs or outputs means nothing to a saved fit."""
    meaningless = options.given_settings().keys() - _SETTINGS_OF_OUTPUTS
    meaningless |= roles - {"dwi"}
    meaningless |= outputs & _OUTPUTS_OF_THE_SCAN
    if meaningless:
        raise ValueError(
            "A saved fit is not fitted again, and does not hold the raw scan. Leave "
            f"out {', '.join(sorted(meaningless))}, or give the scan itself."
        )


def _job(options: Options, files: Paths, outputs: Paths) -> Job:
    """Return the job of one subject, whose `files` are given by their roles."""
    command: list[str | Path] = [COMMANDS[options.command]]
    command += [
        files[role] for role in ("dwi", "bvals", "bvecs", "mask") if role in files
    ]
    for role, flag in _INPUT_FLAGS.items():
        if role in files:
            command += [f"--{flag}", files[role]]

    run = dict(files)
    sigma_map = run.pop("sigma", None)
    field_maps = [run.pop("field_map")] if "field_map" in run else []
    reversed_runs = [run.pop("reversed")] if "reversed" in run else []
    field_t1s = [run.pop("T1")] if "T1" in run else []
    return Job(
        options=options,
        runs=[run],
        outputs=outputs,
        command=command + options.command_words(),
        corrects_motion=options.corrects_motion,
        is_undistorted=is_saved_fit(run["dwi"]),
        sigma_map=sigma_map,
        reversed_runs=reversed_runs,
        field_maps=field_maps,
        field_t1s=field_t1s,
    )


def _match_subjects(given: Patterns, options: Options) -> list[Paths]:
    """Return the files of each subject, by their roles."""
    positional = {"bvals": given.bvals, "bvecs": given.bvecs, "mask": given.mask}
    patterns = {role: text for role, text in positional.items() if text is not None}
    last_positional = next(reversed(patterns), None)
    for role, flag in _INPUT_FLAGS.items():
        if getattr(options, flag) is not None:
            patterns[role] = getattr(options, flag)

    images = expand(given.dwi)
    subjects = [{"dwi": image.path} for image in images]
    for role, pattern in patterns.items():
        partners = expand(pattern)
        if role == last_positional and is_image_name(partners[0].path):
            role = "mask"  # which may follow the image, or one whole table
        if is_one_file(pattern):  # one named file serves every subject
            paths = [partners[0].path] * len(images)
        else:
            paths = pair(images, partners, (given.dwi, pattern))
        for files, path in zip(subjects, paths, strict=True):
            files[role] = path
    for files in subjects:
        if "bvals" not in files and not is_saved_fit(files["dwi"]):
            files |= find_tables(files["dwi"])
    return subjects


def _output_folder(image: Path, out_dir: Path, strategy: str) -> Path:
    """Return the folder of a subject's outputs, by one of DIPY's strategies."""
    if strategy == "append":
        return image.parent / out_dir
    if strategy == "prepend":
        folder = Path(os.path.normpath(image.parent))  # ".." would lead out of out_dir
        root = Path.cwd() if folder.is_relative_to(Path.cwd()) else Path(folder.anchor)
        return (out_dir / folder.relative_to(root)).absolute()
    return out_dir.absolute()


def _mixed_prefix(files: Paths, names: Iterable[Path]) -> str:
    """Return all the input names, as DIPY joins them, or as much of them as fits."""
    longest = _LONGEST_NAME - max(len(os.fsencode(name.name)) for name in names)
    of_field = "reversed", "field_map", "T1"
    inputs = [path for role, path in files.items() if role not in of_field]
    for paths in (inputs, [files["dwi"]]):
        prefix = concatenate_inputs([[path] for path in paths])[0]
        if len(os.fsencode(prefix)) <= longest:
            return prefix
    ending = f"_{hashlib.sha256(os.fsencode(prefix)).hexdigest()[:8]}__"
    room = max(longest - len(ending), 0)
    return os.fsencode(prefix)[:room].decode(errors="ignore") + ending

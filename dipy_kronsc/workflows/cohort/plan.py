"""From wildcards and output flags to one job per subject."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dipy.workflows.multi_io import concatenate_inputs

from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.checks import PathLike, check_choice
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.tables import find_tables
from dipy_kronsc.io.images import is_image_name
from dipy_kronsc.workflows.cohort.pairing import expand, is_one_file, pair
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import FIELD_FLAGS, INPUT_FLAGS, Job
from dipy_kronsc.workflows.subject.outputs import OUTPUTS, parts_of, wanted_outputs
from dipy_kronsc.workflows.subject.saved import check_flags, is_saved_fit
from dipy_kronsc.workflows.subject.subject import Paths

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
    subjects, names = _match_subjects(given, options), {}
    is_saved = any(is_saved_fit(inputs["dwi"]) for inputs in subjects)
    has_mask = is_saved or "mask" in subjects[0]
    wanted = wanted_outputs(options, has_mask, False, has_table=not is_saved)
    if not subjects[0].keys() & FIELD_FLAGS.keys():
        wanted.pop("out_field", None)
    if is_saved:
        check_flags(options, set().union(*subjects), set(wanted))
    for flag, text in wanted.items():
        names[flag], usual = Path(text), getattr(OUTPUTS[flag], options.command)
        if not text.endswith(suffixes := _SUFFIXES.get(Path(usual).suffix, ("",))):
            raise ValueError(
                f"{flag} must end in {' or '.join(suffixes)}, unlike {text!r}."
            )
        names |= parts_of(flag, names[flag])

    jobs = []
    for inputs in subjects:
        sources = {role: inputs.pop(role) for role in FIELD_FLAGS if role in inputs}
        folder = _output_folder(inputs["dwi"], Path(options.out_dir), strategy)
        prefix = _mixed_prefix(inputs, names.values()) if mix_names else ""
        outputs = {
            flag: (folder / name).with_name(prefix + name.name)
            for flag, name in names.items()
        }
        jobs.append(Job(options, inputs, outputs, field_sources=sources))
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


def _match_subjects(given: Patterns, options: Options) -> list[Paths]:
    patterns = {
        "bvals": given.bvals,
        "bvecs": given.bvecs,
        "mask": given.mask,
        **{
            role: getattr(options, flag)
            for role, flag in (INPUT_FLAGS | FIELD_FLAGS).items()
        },
    }
    images = expand(given.dwi)
    last = "mask" if given.mask else "bvecs" if given.bvecs else "bvals"
    paths = {"dwi": [image.path for image in images]}
    for role, pattern in patterns.items():
        if pattern is None:
            continue
        partners = expand(pattern)
        if role == last and is_image_name(partners[0].path):
            role = "mask"  # which follows the image, or one whole table
        if is_one_file(pattern):  # one named file serves every subject
            paths[role] = [partners[0].path] * len(images)
        else:
            paths[role] = pair(images, partners, (given.dwi, pattern))
    subjects = [
        {role: files[index] for role, files in paths.items()}
        for index in range(len(images))
    ]
    return [
        s if "bvals" in s or is_saved_fit(s["dwi"]) else s | find_tables(s["dwi"])
        for s in subjects
    ]


def _output_folder(image: Path, out_dir: Path, strategy: str) -> Path:
    if strategy == "append":
        return image.parent / out_dir
    if strategy == "prepend":
        folder = Path(os.path.normpath(image.parent))  # ".." would lead out of out_dir
        root = Path.cwd() if folder.is_relative_to(Path.cwd()) else Path(folder.anchor)
        return (out_dir / folder.relative_to(root)).absolute()
    return out_dir.absolute()


def _mixed_prefix(inputs: Paths, names: Iterable[Path]) -> str:
    """Return all the input names, as DIPY joins them, or as much of them as fits."""
    longest = _LONGEST_NAME - max(len(os.fsencode(name.name)) for name in names)
    for paths in (inputs.values(), [inputs["dwi"]]):
        prefix = concatenate_inputs([[path] for path in paths])[0]
        if len(os.fsencode(prefix)) <= longest:
            return prefix
    digest = hashlib.sha256(os.fsencode(prefix)).hexdigest()[:8]
    start = os.fsencode(prefix)[: max(longest - 11, 0)].decode(errors="ignore")
    return f"{start}_{digest}__"

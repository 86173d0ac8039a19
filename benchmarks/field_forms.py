"""One known field in every form, for each axis, sign and handedness."""

import re
import sys
import tempfile
from contextlib import chdir
from itertools import product
from pathlib import Path

from lib.common import print_table, report

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # which try a sample of them

from known_field import FLAWED, FORMS, HANDS, WAYS, outcome


def row(form: str) -> tuple[str, float, float, int]:
    """Return the worst of its voxels left and errors, and its wrong messages."""
    found = []
    for way, hand in product(WAYS, HANDS):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            found.append(outcome(form, way, hand))
    return (
        form,
        max(one.voxels for one in found),
        max(max(one.share, one.error) for one in found),
        sum(not one.is_told_rightly for one in found),
    )


if __name__ == "__main__":
    pattern = sys.argv[1] if sys.argv[1:] else ""  # of the forms' names
    rows = [row(form) for form in FORMS if re.search(pattern, form)]
    print_table(["form", "voxels left", "over no correction", "wrong messages"], rows)
    left = max((one[1] for one in rows if one[0] not in FLAWED), default=0)
    report("voxels left by a whole source, at most", left, at_most=0.15)
    report("the error over no correction, at most", max(r[2] for r in rows), at_most=1)
    report("wrong or missing messages", sum(one[3] for one in rows), at_most=0)

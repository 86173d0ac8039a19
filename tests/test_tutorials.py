"""The tutorials must run, and their notebooks must show what a reader will see."""

import base64
import io
import re
import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from dipy.data import fetcher
from distorted_head import run, write
from helpers import put, table, write_scan
from template_head import write_head
from threadpoolctl import threadpool_limits

from dipy_kronsc import data
from dipy_kronsc.plot import glyphs

FOLDER = Path(__file__).parents[1] / "tutorials"
TUTORIALS = {script.name[0]: script for script in sorted(FOLDER.glob("[0-9]*.py"))}
BUILD = runpy.run_path(FOLDER / "build.py")
# The only warnings that a tutorial may give: those that its text explains.
EXPLAINED = {
    "2": ["atoms_per_voxel=0.5 takes about"] * 3,
    "3": ["1 slice has lost signal"],
}
# What each must print, also on the phantom.
PRINTED = {
    "1": "same ODFs: True",
    "3": r"slice and volume: \[\[6 9\]\]",
    "4": "\nTrue\n",
    "7": r"\d{3} streamlines",
    "6": r"raw: .* 0\.[0-7]\d\ncorrected: .* (0\.9[5-9]|1\.00)",
}


@pytest.fixture(autouse=True)
def simulated_pair(here, monkeypatch):
    """Put a slab of the distorted phantom in the place of the real runs."""

    def fetch():
        runs = (run(way, table((1000, 12)), shape=(30, 34, 12)) for way in ("j-", "j"))
        return tuple(map(write, [here / "ap", here / "pa"], runs))

    monkeypatch.setattr(data, "fetch_uih_pair", fetch)
    monkeypatch.setattr(fetcher, "fetch_data", lambda *_, **__: pytest.fail("download"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    stored = (output.get("data", {}).get("image/png") for output in outputs(notebook))
    return [plt.imread(io.BytesIO(base64.b64decode(png))) for png in stored if png]


def assert_explained(messages, number):
    expected = EXPLAINED.get(number, [])
    assert len(messages) == len(expected), messages
    assert all(map(str.__contains__, messages, expected)), messages


@pytest.mark.parametrize("number", TUTORIALS)
def test_a_tutorial_runs_and_its_notebook_is_current(number, monkeypatch, capsys):
    def show():
        for figure in plt.get_fignums():
            plt.figure(figure).canvas.draw()
            shown.append(figure)
        plt.close("all")

    if number == "7":  # an ellipsoid is no brain, and SyN has its own tests
        monkeypatch.setattr(data, "fetch_uih_pair", lambda: [write_head("head")])
        monkeypatch.setattr("dipy_kronsc.atlas.registration._ITERATIONS", [1])
    script = TUTORIALS[number]
    fresh = BUILD["read_script"](script)
    shown = []
    names = {"__name__": "__main__"}
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setitem(plt.rcParams, "figure.dpi", 30)
    monkeypatch.setattr(glyphs, "_LARGEST_TILE", glyphs._SMALLEST_TILE)
    plt.close("all")
    # A kernel of its own would take longer than the tutorial, which may limit BLAS.
    with threadpool_limits(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for cell in fresh.cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, f"{script.name}, {cell.id}", "exec"), names)
    said = [str(w.message) for w in caught if w.category is not ResourceWarning]
    assert_explained(said, number)
    if number in PRINTED:
        assert re.search(PRINTED[number], capsys.readouterr().out)
    kept = nbformat.read(script.with_suffix(".ipynb"), 4)
    assert [c.source for c in kept.cells] == [c.source for c in fresh.cells]
    assert len(pictures(kept)) == len(shown) >= 2


@pytest.mark.parametrize("number", TUTORIALS)
def test_a_notebook_keeps_its_warnings_and_names_no_folder(number):
    kept = outputs(nbformat.read(TUTORIALS[number].with_suffix(".ipynb"), 4))
    errors = "".join(output.text for output in kept if output.get("name") == "stderr")
    assert_explained(errors.splitlines(), number)
    texts = "".join(output.get("text", "") for output in kept)
    assert not re.search(r"(?<!\w)/\w+/|[A-Z]:\\", texts)


@pytest.mark.parametrize("number", TUTORIALS)
def test_the_real_scan_has_its_credit(number):
    text = TUTORIALS[number].read_text("utf-8")
    prose = text.replace("\n# ", " ")
    credit = ("Shan C Young and Chris Rorden", "neurolabusc/dcm_qa_uih", "BSD-2")
    assert ("fetch_uih_pair" in text) == all(words in prose for words in credit)


def test_a_notebook_is_built_with_every_shade_and_without_folders(here):
    cells = [
        "import warnings, matplotlib.pyplot as plt",
        "plt.imshow([range(256)], 'gray', aspect='auto', interpolation='none')\n"
        "plt.gca().set_axis_off()",
        "print('INFO: Dataset is already in place. Remove /a/folder'); print(6 * 7)",
        "warnings.warn('Take care.')",
    ]
    script = put("example.py", "".join(f"# %%\n{cell}\n\n" for cell in cells))
    notebook = nbformat.read(BUILD["build"](script, here), 4)
    texts = [[output.get("text") for output in c.outputs] for c in notebook.cells]
    assert texts == [[], [None], ["42\n"], ["UserWarning: Take care.\n"]]
    (ramp,) = pictures(notebook)
    assert len(np.unique(ramp[..., 0])) > 200


@pytest.mark.parametrize("number", "234")
def test_the_marked_cell_switches_to_the_readers_files(number, phantom, here):
    write_scan(here, phantom.data, phantom.gtab)
    cells = BUILD["read_script"](TUTORIALS[number]).cells
    imports = next(cell for cell in cells if cell.cell_type == "code")
    (choice,) = (cell for cell in cells if cell.metadata.get("tags") == ["choose-data"])
    names = {}
    with threadpool_limits():
        exec(imports.source, names)
        exec(re.sub(r'SOURCE = "\w+"', 'SOURCE = "files"', choice.source), names)
    assert np.array_equal(names["scan"].data, phantom.data)

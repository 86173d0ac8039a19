"""The README, the docs and the tutorials must run, and must match the code."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distorted_head import run, write
from distributed import LocalCluster
from helpers import contents, table, write_scan

from dipy_kronsc import JointSpatialAngularFit, JointSpatialAngularModel, sparse_code
from dipy_kronsc.phantom import make_phantom
from dipy_kronsc.workflows import (
    BidsKronscFlow,
    DenoiseKronscFlow,
    ReconstKronscFlow,
    cli,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/[0-9]*.py"))
too_small = pytest.mark.filterwarnings("ignore:No motion was corrected")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if re.match(r"dipy_\w*kronsc\w* ", line)]


@pytest.fixture
def readers_folder(tmp_path, monkeypatch, phantom):
    """Work among the files that the manual supposes its reader to have."""
    for folder in (".", "sub-01", "sub-02"):
        write_scan(tmp_path / folder, phantom.data, phantom.gtab, phantom.mask)
    stem = tmp_path / "study/sub-01/dwi/sub-01_dwi"
    for path in write_scan(stem.parent, phantom.data, phantom.gtab):
        Path(path).rename(f"{stem}.{Path(path).name.partition('.')[2]}")
    bvecs = np.loadtxt(f"{stem}.bvec")
    np.savetxt(f"{stem}.bvec", bvecs * [[-1], [1], [1]])  # FSL's rule
    dense = table((2000, 60))
    write_scan(tmp_path / "dense", make_phantom((2, 2, 2), dense).data, dense)
    write(tmp_path / "ap", run("j-", table((1000, 12))))
    write(tmp_path / "pa", run("j"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@too_small
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_python_examples_run(page, readers_folder):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["fit"].converged


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize("line", [line for page in PAGES for line in commands(page)])
def test_command_examples_run(line, readers_folder):
    name, *arguments = shlex.split(line, comments=True)
    command = getattr(cli, name.replace("_kronsc", "").removeprefix("dipy_"))
    assert command(arguments) == 0


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", *TUTORIALS], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
            ]


def test_the_reference_covers_every_public_name_and_flag():
    names = {name for name in vars(JointSpatialAngularFit) if name[0] != "_"}
    for module in (
        "",
        ".align",
        ".angular",
        ".atlas",
        ".data",
        ".io",
        ".phantom",
        ".plot",
        ".spatial",
        ".workflows",
    ):
        names.update(importlib.import_module(f"dipy_kronsc{module}").__all__)
    for function in (JointSpatialAngularModel, sparse_code):
        names.update(inspect.signature(function).parameters)
    flows = BidsKronscFlow, DenoiseKronscFlow, ReconstKronscFlow
    flags = {flag for flow in flows for flag in flow.run.__kwdefaults__}
    for pages, expected in (("api", names), ("commands bids clusters atlas", flags)):
        texts = (
            (ROOT / f"docs/{page}.md").read_text("utf-8") for page in pages.split()
        )
        assert not expected - set(re.findall(r"\w+", " ".join(texts)))


def test_the_files_that_are_named_exist():
    texts = " ".join(page.read_text("utf-8") for page in PAGES)
    for name in re.findall(r"`([\w/]+/\w+\.py)`", texts):
        assert (ROOT / name).is_file() or (ROOT / "dipy_kronsc" / name).is_file(), name


def test_every_benchmark_is_named():
    texts = " ".join(page.read_text("utf-8") for page in PAGES)
    scripts = [
        path.name
        for path in ROOT.glob("benchmarks/*.py")
        if "__main__" in path.read_text("utf-8")
    ]
    assert set(re.findall(r"benchmarks/(\w+\.py)", texts)) == set(scripts)


def test_the_docstring_example_runs():
    failed, attempted = doctest.testmod(inspect.getmodule(JointSpatialAngularModel))
    assert attempted and not failed


@pytest.mark.filterwarnings("ignore:atoms_per_voxel=.* could not be reached")
def test_the_paper_is_reproduced_on_any_folder(here, monkeypatch, capsys):
    scan = make_phantom((8, 8, 2), table((2000, 16)))
    write_scan(here, scan.data, scan.gtab, scan.mask)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr("sys.argv", ["paper.py", ".", ".", "--levels", "0.6", "3.67"])
    runpy.run_path(ROOT / "benchmarks/paper.py", run_name="__main__")
    names = "solvers greedy tradeoff total_variation odfs_phantom odfs_real atom_counts"
    assert set(contents(here / "paper_figures")) == {
        f"paper_{name}.png" for name in names.split()
    }
    tables = capsys.readouterr().out.split("\n\n")
    for title in ("phantom slice", "real slice", "real crop", " | seconds per fit"):
        own = [text for text in tables if text.startswith(f"| {title} |")]
        assert own and all("| Haar-SR |" in text for text in own)


@pytest.mark.usefixtures("quick_workers")
def test_the_slurm_example_runs_on_a_local_cluster(readers_folder, monkeypatch):
    class StandIn(LocalCluster):
        def __init__(self, *, cores, job_cpu, memory, walltime, worker_extra_args):
            super().__init__(
                n_workers=1,
                threads_per_worker=cores,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )

        def adapt(self, *, minimum_jobs, maximum_jobs):
            return super().adapt(minimum=1, maximum=1)

    monkeypatch.setitem(
        sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=StandIn)
    )
    (script,) = blocks(ROOT / "docs/clusters.md", "py")
    exec(script, {})
    assert all(Path(f"sub-0{n}/kronsc/peaks.pam5").is_file() for n in (1, 2))

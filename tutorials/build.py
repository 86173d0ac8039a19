"""Run the numbered scripts beside this file, and write each as a notebook.

The scripts are the source; the notebooks are what people read.
"""

import base64
import io
import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from PIL import Image


def read_script(script: Path) -> nbformat.NotebookNode:
    """Return the script as a notebook that has not run."""
    notebook = jupytext.read(script, fmt="py:percent")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = {"kernelspec": kernel}
    for number, cell in enumerate(notebook.cells):
        cell.id = str(number)  # not random, so that rebuilding changes little
        cell.metadata.pop("lines_to_next_cell", None)
    return notebook


def with_few_colours(png: str) -> str:
    """Return a base64 picture at about a third of its size."""
    picture = Image.open(io.BytesIO(base64.b64decode(png)))
    small = io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        small, "PNG", optimize=True
    )
    return base64.b64encode(small.getvalue()).decode()


def build(script: Path, folder: Path) -> Path:
    """Execute `script` in `folder`, and write its notebook there."""
    notebook = read_script(script)
    NotebookClient(notebook, record_timing=False).execute(cwd=folder)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":  # warnings name this machine's paths
                print(output.text, file=sys.stderr)
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = with_few_colours(output.data["image/png"])
    path = folder / f"{script.stem}.ipynb"
    nbformat.write(notebook, path)
    return path


if __name__ == "__main__":
    here = Path(__file__).parent
    for script in map(Path, sys.argv[1:] or sorted(here.glob("[0-9]*.py"))):
        print(build(script, here))

"""Run the numbered scripts beside this file, and write each as a notebook.

The scripts are the source; the notebooks are what people read. They keep each picture
as it was drawn, and each warning, so the text must explain those.
"""

import os
import re
import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

from dipy_kronsc.data import fetch_uih_pair

# Both name a folder of the machine that builds the notebooks.
PLACE_OF_A_WARNING = re.compile(r"^.+:\d+: (\w*Warning: .*\n)(  .*\n)?", re.MULTILINE)
ALREADY_FETCHED = re.compile(r".*Dataset is already in place.*\n")
INLINE_PICTURES = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


def read_script(script: Path) -> nbformat.NotebookNode:
    """Return the script as a notebook that has not run."""
    notebook = jupytext.read(script, fmt="py:percent")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = {"kernelspec": kernel}
    for number, cell in enumerate(notebook.cells):
        cell.id = str(number)  # not random, so that rebuilding changes little
        cell.metadata.pop("lines_to_next_cell", None)
    return notebook


def build(script: Path, folder: Path) -> Path:
    """Execute `script` in `folder`, and write its notebook there."""
    notebook = read_script(script)
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    client.execute(cwd=folder, env=os.environ | INLINE_PICTURES)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.output_type == "stream":
                output.text = PLACE_OF_A_WARNING.sub(r"\1", output.text)
                output.text = ALREADY_FETCHED.sub("", output.text)
                if output.name == "stderr":
                    print(f"{script.name}: {output.text}", file=sys.stderr)
                if not output.text:
                    cell.outputs.remove(output)
    path = folder / f"{script.stem}.ipynb"
    nbformat.write(notebook, path)
    return path


if __name__ == "__main__":
    fetch_uih_pair()  # first, so that no notebook keeps the download's progress
    here = Path(__file__).parent
    for script in map(Path, sys.argv[1:] or sorted(here.glob("[0-9]*.py"))):
        print(build(script, here))

"""Run every notebook from top to bottom. With --store, save the outputs too."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# The kernel is whichever `python` comes first on the path.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, began = nbformat.read(path, as_version=4), time.monotonic()
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    print(f"{path.name}: {time.monotonic() - began:.0f} s")
    if "--store" in sys.argv:
        nbformat.write(notebook, path)

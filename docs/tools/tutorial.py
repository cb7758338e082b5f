"""Does what docs/tutorial.md says, for its test and for the manual's pictures."""

import contextlib
import doctest
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

DOCS = Path(__file__).resolve().parents[1]
NOTEBOOK = DOCS / "notebook.ipynb"
BLOCK = re.compile(r"^```(console|yaml|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)


class Step(NamedTuple):
    typed: str
    shown: str  # on the page
    printed: str


def follow_tutorial(folder):
    """Gives every step that the page has its reader type."""
    steps, names = [], {}
    with contextlib.chdir(folder):
        for language, text in BLOCK.findall((DOCS / "tutorial.md").read_text(encoding="utf-8")):
            if language == "yaml":
                Path("search.yaml").write_text(text, encoding="utf-8")
            elif language == "console":
                steps += [Step(typed, shown, _shell(typed)) for typed, shown in COMMAND.findall(text)]
            else:
                examples = doctest.DocTestParser().get_examples(text)
                steps += [Step(each.source, each.want, _python(each.source, names)) for each in examples]
    return steps


def run_notebook(folder):
    """In a `folder` where the tutorial has been followed."""
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    with tempfile.TemporaryDirectory() as sockets:  # so that the kernel opens no port
        config, where = Config(KernelManager={"transport": "ipc", "ip": f"{sockets}/kernel"}), {"path": str(folder)}
        return NotebookClient(notebook, config=config, resources={"metadata": where}, record_timing=False).execute()


def _shell(command):
    # A new user has stored no rates.
    own = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "CWTRACKS_RATES": "no-rates.json"}
    done = subprocess.run(
        ["bash", "-c", command], env=os.environ | own, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{command}\n{done.stdout}")
    return done.stdout


def _python(source, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(source, "tutorial.md", "single"), names)
    return printed.getvalue()

"""The tutorial and the notebook work as written, and print what they show."""

import re

import nbformat
import pytest
from tutorial import NOTEBOOK, follow_tutorial, run_notebook

pytestmark = pytest.mark.long
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")


def assert_says(printed, shown):
    """The same words, and numbers within what another CPU's rounding can make of a fit. `…` ends what is shown."""
    bars = re.compile(r"^.*(━|jobs done).*\n", re.MULTILINE)  # a terminal gets the first, and a pipe the second
    (shown, cut, _), printed = bars.sub("", shown).partition("…"), bars.sub("", printed)
    wanted, found = (NUMBER.sub(r" \1 ", text).split() for text in (shown, printed))
    wanted, found = (
        [float(x.replace(",", "")) if NUMBER.fullmatch(x) else x for x in words] for words in (wanted, found)
    )
    wanted = [x if isinstance(x, str) else pytest.approx(x, rel=0.02, abs=0) for x in wanted]
    assert found[: len(wanted) if cut else None] == wanted, printed


def text_of(cell):
    return "".join(x.get("text") or x.get("data", {}).get("text/plain", "") for x in cell.get("outputs", ()))


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow_tutorial(folder)


def test_the_tutorial_prints_what_it_shows(followed):
    _, steps = followed
    assert any("One confirmed signal" in step.printed for step in steps)
    for step in steps:
        assert_says(step.printed, step.shown)


def test_the_notebook_prints_what_it_shows(followed):
    stored, fresh = nbformat.read(NOTEBOOK, as_version=4).cells, run_notebook(followed[0]).cells
    assert all(cell.execution_count for cell in stored if cell.cell_type == "code")
    for shown, printed in zip(stored, fresh, strict=True):
        assert_says(text_of(printed), text_of(shown))

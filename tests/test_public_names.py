"""Every public name has a docstring with its parameters and an example that works."""

import ast
import contextlib
import doctest
import inspect
import re
from itertools import pairwise

import pytest
from scenes import run_stages

import cwtracks
from cwtracks import models
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign

PUBLIC = {name: getattr(cwtracks, name) for name in cwtracks.__all__ if name != "__version__"} | {"Run": models.Run}
METHODS = {
    name: getattr(cwtracks.Model, name) for name in ("parameters", "track", "phase", "to_columns", "from_columns")
}
# These have no signature to read.
ARGUMENTS = {"InputError": ["message"], "Range": ["low", "high"]}


def docstring(name):
    if name != "Range":
        return inspect.cleandoc((PUBLIC | METHODS)[name].__doc__)
    # An alias cannot carry a docstring. Editors show the string that follows it.
    body = ast.parse(inspect.getsource(models.base)).body
    return next(after.value.value for node, after in pairwise(body) if ast.unparse(node).startswith("Range = "))


def sections(name):
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def check_example(name, given):
    """Returns the names that the example leaves behind."""
    example = doctest.DocTestParser().get_doctest(sections(name)["Examples"], given, name, None, None)
    assert any(step.want for step in example.examples)
    runner, messages = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    result = runner.run(example, out=messages.append, clear_globs=False)
    assert not result.failed, "".join(messages)
    return example.globs


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """The config of `plan`'s example, in a working directory where its band has been searched."""
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        config = check_example("plan", {})["config"]
        campaign = Campaign.of(parse_config(config))
        run_stages(campaign, "prepare", "search", "gather", "mismatch")
        yield config


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_every_parameter_and_result_is_described(name):
    thing, found = (PUBLIC | METHODS)[name], sections(name)
    arguments = set(ARGUMENTS.get(name) or inspect.signature(thing).parameters) - {"self"}
    entries = re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n    \S", found.get("Parameters", ""), re.MULTILINE)
    assert {each for entry in entries for each in entry.split(", ")} == arguments
    assert ("Returns" in found) == inspect.isfunction(thing)


@pytest.mark.long_except(*PUBLIC.keys() - {"estimate", "follow", "refine"})
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_works(name, request):
    borrows = "`plan`'s example" in docstring(name)
    given = {"cwtracks": cwtracks, "config": request.getfixturevalue("tiny")} if borrows else {}
    check_example(name, {"__name__": __name__} | given)

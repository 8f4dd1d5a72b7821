"""The README, the manual and the docstrings: their examples run, and nothing is missing."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfh

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {p.name: re.findall(r"```python\n(.*?)```", p.read_text("utf-8"), re.S) for p in PAGES}
(FLAX,) = (block for block in EXAMPLES["models.md"] if "from flax" in block)


def public():
    """Each function, class, method and computed property once, with a name."""
    found = {jaxfh.reference.interp: "reference.interp"}
    for name in sorted({*jaxfh.__all__} - {"reference", "ConditioningWarning"}):
        found[owner := getattr(jaxfh, name)] = name
        for own, member in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            method = inspect.isfunction(member) and (own == "__call__" or own[0] != "_")
            if method or own in ("chosen", "covariance", "correlation"):
                found.setdefault(getattr(member, "fget", member), f"{name}.{own}")
    return {name: member for member, name in found.items()}


PUBLIC = public()


def run(page, blocks):
    exec(compile("\n".join(blocks), page, "exec"), {})  # the examples hold the asserts


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
@pytest.mark.sample("degrees.md", "grids.md", "models.md", others="slow")
def test_page(page):
    run(page, [block for block in EXAMPLES[page] if block != FLAX])


@pytest.mark.usefixtures("nnx")
def test_the_example_for_flax():
    run("models.md", [EXAMPLES["models.md"][0], FLAX])


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", re.sub(r"`.*?`", "", page.read_text("utf-8"))):
            assert "://" in target or (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.sample("interp", "basis", "weights", "evaluate", "select_degrees", others="slow")
def test_docstring_has_an_example_that_runs(name):
    names = {"jax": jax, "jaxfh": jaxfh, "np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failures, tries = doctest.DocTestRunner().run(test)
    assert tries and not failures


def test_no_example_is_left_out():
    written = sum(p.read_text("utf-8").count(">>> ") for p in ROOT.glob("jaxfh/**/*.py"))
    assert written == sum(member.__doc__.count(">>> ") for member in PUBLIC.values())


@pytest.mark.quick
def test_docstrings_have_their_arguments_result_and_errors():
    for name, member in PUBLIC.items():
        if inspect.isclass(member) and not name.endswith("Interpolator"):
            continue  # a result, which users do not construct
        text, signature = inspect.getdoc(member), inspect.signature(member)
        section = text.partition("Args:\n")[2].partition("\n\n")[0]
        arguments = [a for a in signature.parameters if a != "self"]
        assert re.findall(r"^    \*?(\w+): ", section, re.M) == arguments, name
        assert "Returns:" in text or inspect.isclass(member), name
        assert "Raises:" in text or name.endswith(("chosen", "covariance", "correlation")), name
        assert len(str(signature)) < 100 + 35 * len(arguments), name


@pytest.mark.quick
def test_the_index_lists_each_public_name():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(jaxfh.__all__)

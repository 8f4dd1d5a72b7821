"""Rules for the code itself: its imports, its files, and the tolerances of its tests."""

import ast
import re
from collections import Counter
from itertools import permutations
from pathlib import Path

import pytest

import jaxfh

pytestmark = pytest.mark.quick

ROOT = Path(jaxfh.__file__).parent
LAYERS = [
    "_jax",
    "_primitive",
    "_inputs",
    "_formula",
    "_kernels",
    "_nodes",
    "_tables",
    "_curves",
    "_grids",
    "_calibration",
]


@pytest.mark.xfail(reason="the folders still import each other", strict=True)
def test_each_folder_imports_only_from_those_before_it():
    assert sorted([*LAYERS, "reference"]) == sorted(
        p.parent.name for p in ROOT.glob("*/__init__.py")
    )
    for i, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            text = path.read_text("utf-8")
            assert {*re.findall(r"from jaxfh(?:\.| import )(_\w+)", text)} <= {*LAYERS[: i + 1]}, (
                path
            )
            assert layer == "_kernels" or "from jaxfh._kernels." not in text, path
            assert layer in ("_primitive", "_kernels") or "jaxfh._primitive" not in text, path
    for path in (ROOT / "reference").glob("*.py"):
        assert not re.search(r"from jaxfh|from \.\.|import jax", path.read_text("utf-8"))


def test_unstable_names_have_one_home():
    pattern = r"jax\.(core|interpreters|extend|experimental|_src)"
    users = [p.name for p in ROOT.rglob("*.py") if re.search(pattern, p.read_text("utf-8"))]
    assert users == ["unstable.py"]


def test_folders_are_small_and_no_module_is_named_like_another():
    modules = [p for p in ROOT.rglob("*.py") if p.stem != "__init__"]
    assert max(Counter(p.parent for p in modules).values()) <= 12
    assert not [(a, b) for a, b in permutations(modules, 2) if a.stem.startswith(b.stem)]


def test_every_comparison_states_both_tolerances():
    """The default rtol of 1e-7 would otherwise hide behind an atol of 1e-12."""
    absolute, relative = {"atol", "abs"}, {"rtol", "rel"}
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.endswith(("allclose", "isclose", "approx", "check_grads")):
                given = {keyword.arg for keyword in node.keywords}
                assert given & absolute and given & relative, f"{path}:{node.lineno}"

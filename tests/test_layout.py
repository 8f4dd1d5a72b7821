"""The folders import one way, and JAX's unstable names stay in one file."""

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

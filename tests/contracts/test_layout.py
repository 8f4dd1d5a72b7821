"""Rules for the code itself: its imports, its files, and the tolerances of its tests."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from itertools import chain, permutations
from pathlib import Path

import pytest

import jaxfh
from jaxfh._api.registry import METHODS

pytestmark = pytest.mark.quick

ROOT = Path(jaxfh.__file__).parent
LAYERS = ["engine", "inputs", "axes", "curves", "pieces", "method", "local", "rational"]
LAYERS += ["automatic", "api", "grids", "calibration"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in [ROOT / "_method.py", *ROOT.glob("_*/**/*.py")]
}


def imports(module):
    """The library's modules that one of them imports, other than only to name their types."""
    body = [a for a in MODULES[module].body if not ast.unparse(a).startswith("if TYPE_CHECKING")]
    for node in chain.from_iterable(map(ast.walk, body)):
        for name in node.names if isinstance(node, ast.ImportFrom) else ():
            homes = f"{node.module}.{name.name}", node.module, f"{node.module}.__init__"
            yield from [home for home in homes if home in MODULES][:1]


def folder(module):
    return module.split(".")[1].removeprefix("_")


def test_each_folder_imports_only_from_those_before_it():
    assert {*map(folder, MODULES)} == {*LAYERS}
    for module in MODULES:
        allowed = LAYERS[: LAYERS.index(folder(module)) + 1]
        assert {*map(folder, imports(module))} <= {*allowed}, module
    for path in (ROOT / "reference").glob("*.py"):
        assert not re.search(r"from jaxfh|from \.\.|import jax", path.read_text("utf-8"))


def test_no_imports_form_a_circle():
    graph = {module: {*imports(module)} for module in MODULES}
    assert len([*TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_only_the_registry_knows_the_methods():
    """Others may name the default, and no code compares a method with a name.

    "linear" and "rational" are also ways to extrapolate, and the first is a kind of basis.
    """
    for module in MODULES:
        if folder(module) in LAYERS[-3:] and module != "jaxfh._api.registry":
            assert not {"local", "rational", "automatic"} & {*map(folder, imports(module))}, module
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Compare):
                others = set() if "method" in ast.unparse(node) else {"linear", "rational"}
                names = {*METHODS} - others - {None}
                assert not {getattr(a, "value", None) for a in ast.walk(node)} & names, module


def test_each_type_has_a_name_of_its_own():
    names = Counter(
        name
        for tree in MODULES.values()
        for node in tree.body
        for target in getattr(node, "targets", [getattr(node, "target", node)])
        if re.fullmatch(
            r"[A-Z][a-z]\w*", name := getattr(target, "id", getattr(target, "name", ""))
        )
    )
    assert len(names) > 50 and [name for name in names if names[name] > 1] == []


def test_unstable_names_have_one_home():
    pattern = r"jax\.(core|interpreters|extend|experimental|_src)"
    users = [p.name for p in ROOT.rglob("*.py") if re.search(pattern, p.read_text("utf-8"))]
    assert users == ["unstable.py"]


def test_no_module_is_named_like_another():
    modules = [p for p in ROOT.rglob("*.py") if p.stem != "__init__"]
    alike = {b.stem for a, b in permutations(modules, 2) if a.stem.startswith(b.stem)}
    assert alike == {"method"}  # which each method's folder has


def test_every_comparison_states_both_tolerances():
    """The default rtol of 1e-7 would otherwise hide behind an atol of 1e-12."""
    absolute, relative = {"atol", "abs"}, {"rtol", "rel"}
    for path in Path(__file__).parents[1].rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.endswith(("allclose", "isclose", "approx", "check_grads")):
                given = {keyword.arg for keyword in node.keywords}
                assert given & absolute and given & relative, f"{path}:{node.lineno}"


def test_each_benchmark_that_a_comment_names_exists():
    speed = ROOT.parent / "benchmarks" / "speed"
    sections = re.findall(r"^    \w+\.(\w+),$", (speed / "__main__.py").read_text("utf-8"), re.M)
    rows = re.findall(r'Case\(\s*"(\w+)"', (speed / "workarounds.py").read_text("utf-8"))
    source = " ".join(path.read_text("utf-8") for path in ROOT.rglob("*.py"))
    assert {*re.findall(r"Benchmark: (\w+)", source)} <= {*sections}
    assert {*re.findall(r"Benchmark: workarounds, (\w+)", source)} == {*rows}

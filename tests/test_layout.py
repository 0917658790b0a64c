"""Imports point down only."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "numpyro_gess"
ROOT = Path(__file__).parents[1] / PACKAGE

# From the ground up. Parts on one floor may not import each other.
FLOORS = [
    ["_common"],
    ["draws", "measures"],
    ["smc", "stats"],
    ["infer.model"],
    ["infer.runtime"],
    ["infer.derived", "infer.evaluation", "infer.storage"],
    ["infer.results"],
    ["infer.wrapping"],
    ["infer.earlier", "infer.psis"],
    ["infer.importance", "infer.state_space", "infer.tempering"],
    ["infer.loading", "infer.refit"],
    ["infer.__init__"],
    ["_released", "experiments"],
    ["__init__"],
    ["__main__"],
]
FLOOR_OF = {part: height for height, parts in enumerate(FLOORS) for part in parts}
# Each room imports only earlier ones. "*" stands for the part's own files.
ROOMS = {
    "smc": ["resampling", "*", "proposals", "mcmc", "evidence", "twisting", "__init__"],
    "stats": ["read", "estimators", "ess", "arviz", "verdict", "display", "*"],
    "infer.model": ["distributions", "*", "density", "guides", "scan"],
}


def part_of(module):
    """The entry of FLOORS that holds a module, which is named from inside the package."""
    part = next((part for part in FLOOR_OF if f"{module}.".startswith(f"{part}.")), None)
    assert part, f"{module} is on no floor"
    return part


def module_at(names):
    """The module that a dotted path leads to, leaving off any name inside it."""
    path = ROOT.joinpath(*names)
    if (path / "__init__.py").exists():
        return ".".join([*names, "__init__"])
    return ".".join(names) if path.with_suffix(".py").exists() else module_at(names[:-1])


def imported_modules(module, source):
    """Also those imported inside a function, or only for type checking."""
    home = f"{PACKAGE}.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), home)
            paths = [f"{base}.{alias.name}" for alias in node.names]
        else:
            continue
        for top, *names in (path.split(".") for path in paths):
            if top == PACKAGE:
                yield module_at(names)


def height_of(module):
    part = part_of(module)
    rooms, room = ROOMS.get(part, ["*"]), module.removeprefix(f"{part}.").partition(".")[0]
    return FLOOR_OF[part], rooms.index(room if room in rooms else "*")


def wrong_imports(module, source):
    def is_wrong(target):
        if part_of(target) == part_of(module):
            return height_of(target) > height_of(module)
        return height_of(target)[0] >= height_of(module)[0]

    return list(filter(is_wrong, imported_modules(module, source)))


SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in ROOT.rglob("*.py")
}


def test_imports_point_down():
    assert {part_of(module) for module in SOURCES} == set(FLOOR_OF)
    found = {module: wrong_imports(module, source) for module, source in SOURCES.items()}
    assert {module: wrong for module, wrong in found.items() if wrong} == {}


def test_there_is_no_cycle_of_imports():
    graph = {module: set(imported_modules(module, source)) for module, source in SOURCES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(SOURCES)


@pytest.mark.parametrize(
    ("module", "source", "wrong"),
    [
        ("measures.new", "from numpyro_gess.smc.criterion import Criterion", ["smc.criterion"]),
        ("_common", "import numpyro_gess.measures.base as base", ["measures.base"]),
        ("stats.new", "from numpyro_gess import measures, smc", ["smc.__init__"]),
        ("smc.new", "def late():\n    from .. import stats", ["stats.__init__"]),
        ("smc.__init__", "from ..infer.results import Result", ["infer.results"]),
        (
            "infer.model.new",
            "from numpyro_gess.infer import results, runtime",
            ["infer.results", "infer.runtime.__init__"],
        ),
        ("infer.tempering.new", "from .. import importance", ["infer.importance.__init__"]),
        ("infer.tempering.new", "from numpyro_gess.infer import ImportanceSampler", ["infer.__init__"]),
        ("experiments.new", "from numpyro_gess import gess", ["__init__"]),
        ("stats.read.new", "from ..verdict.diagnosis import judge", ["stats.verdict.diagnosis"]),
        ("infer.model.new", "from .scan import split_scan", ["infer.model.scan.split_scan"]),
        ("infer.runtime.new", "from numpyro_gess.infer import model", []),
        ("smc.new", "import jax\nfrom . import criterion\nfrom numpyro_gess._common import Array", []),
    ],
)
def test_the_check_on_made_up_sources(module, source, wrong):
    assert wrong_imports(module, source) == wrong


def test_a_new_part_must_be_given_a_floor():
    with pytest.raises(AssertionError, match="on no floor"):
        part_of("infer.new")

"""The API check, on a made-up package."""

import pytest

pytest.importorskip("griffe", reason="it comes with the lint tools; `make check-api` runs these tests")

from tools.check_api import breaks

INIT = 'from numpyro_gess.home import Info, Sampler, run\n__all__ = ["Info", "Sampler", "run"]\n'
HOME = """
from dataclasses import dataclass
from typing import NamedTuple

SIZE = 10

def run(key, size=SIZE, *, log=True): ...

def helper(x): ...

class Base:
    def extend(self, key): ...

@dataclass
class Sampler(Base):
    model: object
    batch: int = 1

    def summary(self): ...

class Info(NamedTuple):
    gess: float
    fired: bool
"""
MODELS = "DECAY, NOISE = 0.9, 1.5\ndef volatility(y): ...\n"
FILES = {"__init__.py": INIT, "home.py": HOME, "experiments/__init__.py": "", "experiments/models.py": MODELS}


def breaks_after(folder, old, new):
    edited = {name.replace(old, new): source.replace(old, new) for name, source in FILES.items()}
    assert edited != FILES
    for version, files in (("old", FILES), ("new", edited)):
        for name, source in files.items():
            path = folder / version / "numpyro_gess" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source)
    return "\n".join(breaks(folder / "old", folder / "new"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", *, log=True", "", "Parameter was removed: run(log=True)"),
        ("log=True", "log=False", "run(log=True -> log=False)"),
        ("SIZE = 10", "SIZE = 20", "run(size=10 -> size=20)"),
        ("def summary", "def table", "removed: summary"),
        ("Sampler(Base)", "Sampler", "Base class was removed"),
        ("def extend", "def _extend", "removed: extend"),
        ("extend(self, key)", "extend(self, key, data)", "added as required: extend(data)"),
        ("    batch: int = 1\n", "", "removed: batch"),
        ("batch: int = 1", "batch: int = 2", "__init__(batch=1 -> batch=2)"),
        ("gess: float\n    fired: bool", "fired: bool\n    gess: float", "was moved"),
        (', "run"]', "]", "numpyro_gess.run: removed"),
        ("def run", "def go", "numpyro_gess.run: removed"),
        ("def volatility", "def _volatility", "models.volatility: removed"),
        ("0.9, 1.5", "0.9, 2.5", "models.NOISE: changed from 1.5 to 2.5"),
    ],
)
def test_a_break_is_found(tmp_path, old, new, message):
    assert message in breaks_after(tmp_path, old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [("home", "elsewhere"), ("SIZE", "COUNT"), ("log=True", "log=True, axis=0"), ("helper(x)", "helper()")],
)
def test_a_compatible_change_passes(tmp_path, old, new):
    assert not breaks_after(tmp_path, old, new)

import doctest
import re
from pathlib import Path

import pytest

from numpyro_gess.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def case(page):
    compiles_long = page.name in (
        "choosing.md",
        "filtering.md",
        "fits.md",
        "guide.md",
        "likelihood.md",
        "panels.md",
        "parameters.md",
        "recipes.md",
        "series.md",
        "tempering.md",
        "tutorial.md",
        "smc.md",
        "twisting.md",
    )
    return pytest.param(page, id=page.name, marks=[pytest.mark.compiles] * compiles_long)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if ">>>" in page.read_text("utf-8")])
def test_examples(page):
    outcome = doctest.testfile(str(page), False, optionflags=doctest.NORMALIZE_WHITESPACE, encoding="utf-8")
    assert outcome.attempted and not outcome.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.compiles
def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert (
        "Log-evidence -31.3" in printed
        and "theta[7]" in printed
        and re.search(r"Kalman \(exact\) +-641\.5856", printed)
    )
    assert 12_000 < float(re.search(r"flow_variance +([\d.]+)", printed)[1]) < 18_000

"""Run the examples of the manual's pages that show a picture, and save the figure that each leaves."""

import doctest
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    plt.rcParams.update({"figure.figsize": (7, 3.2), "figure.constrained_layout.use": True})
    for page in sorted(DOCS.glob("*.md")):
        if f"](pictures/{page.stem}.png)" in page.read_text("utf-8"):
            doctest.testfile(str(page), False, optionflags=doctest.NORMALIZE_WHITESPACE, encoding="utf-8")
            plt.savefig(DOCS / "pictures" / f"{page.stem}.png", dpi=110)
            plt.close("all")

import argparse
import importlib
import os
import platform
from importlib.metadata import version

SECTIONS = (
    "cold_start",
    "filters",
    "twisting",
    "online",
    "draws",
    "sweep",
    "resampling",
    "tempering",
    "learning",
    "maximising",
    "panels",
    "measures",
    "scaling",
    "fits",
    "calibration",
    "calibration_of_fits",
    "regressions",
    "criteria",
)

parser = argparse.ArgumentParser("python -m benchmarks")
parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
parser.add_argument("--particles-python", help="the interpreter of an environment that has particles")
parser.add_argument("--seed", type=int, help="of new problems for calibration, in place of the tuning ones")
options = parser.parse_args()
packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "arviz", "numpy"))
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
for section in options.sections:
    print(f"\n## {section}", flush=True)
    importlib.import_module(f"benchmarks.{section}").run(options)

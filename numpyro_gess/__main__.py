"""The command line: ``python -m numpyro_gess {demo,summary,reproduce}``."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from numpyro_gess.experiments import demo, gaussian, simplex, volatility
from numpyro_gess.stats import files, report

_STUDIES = {"simplex": simplex, "gaussian": gaussian, "volatility": volatility}


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected comma-separated numbers, got {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m numpyro_gess", description="Generalised effective sample sizes.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="judge an SVI guide, and filter the Nile series")
    summary = commands.add_parser("summary", help="print the verdict and the weighted table of a netCDF file")
    summary.add_argument("file", type=Path)
    reproduce = commands.add_parser("reproduce", help="run one of the paper's studies")
    studies = reproduce.add_subparsers(dest="study", required=True)
    for name, module in _STUDIES.items():
        study = studies.add_parser(name, help=module.__doc__)
        study.add_argument("--out", type=Path, required=True, help="folder for results; a run in it is resumed")
        study.add_argument("--full", action="store_true", help="the paper's size")
        study.add_argument("--runs", type=int, help="number of replicates")
        study.add_argument("--seed", type=int, default=0)
        if module is volatility:
            study.add_argument("--thresholds", type=_numbers, help="comma-separated shares of N")
        if module is gaussian:
            study.add_argument("--s2-mean", type=float, default=1.0, help="proposal mean of setting S2")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(argv))
    command = options.pop("command")
    try:
        if command == "demo":
            demo.run()
        elif command == "summary":
            print(report.as_text(files.load(options["file"])))
        else:
            _STUDIES[options.pop("study")].reproduce(**options)
            print(f"results are in {options['out']}")
    except (OSError, ValueError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted" + ("; repeat the command to resume" if command == "reproduce" else ""), file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())

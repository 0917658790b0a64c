"""The command line: ``python -m numpyro_gess {demo,summary,reproduce}``."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from numpyro_gess.experiments import demo, gaussian, simplex, volatility
from numpyro_gess.stats.display import report
from numpyro_gess.stats.read import files

_STUDIES = {"simplex": simplex, "gaussian": gaussian, "volatility": volatility}
_FLAGS = {
    "log=True": "--log",
    "log=False": "--no-log",
    "log=": "--log or --no-log",
    "nan_policy='omit'": "--nan-policy omit",
    "group=": "--group",
    "coords=": "--coords",
    "var_name=": "--var-name",
    "var_names": "--var-names",
    "sample_dims=?": "--sample-dims",
}


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected comma-separated numbers, got {text!r}") from None


def _selection(text: str) -> tuple[str, str]:
    dim, equals, label = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected DIM=LABEL, got {text!r}")
    return dim, label


def _add_summary(summary: argparse.ArgumentParser) -> None:
    summary.add_argument("file", type=Path, help="a text table, a netCDF-4 or netCDF-3 file, or a zarr folder")
    summary.add_argument("--group", help="the group that holds the weights")
    summary.add_argument("--var-name", help="the variable or column that holds the weights")
    summary.add_argument("--log", action=argparse.BooleanOptionalAction, help="whether they are logs; else by name")
    add_list = partial(summary.add_argument, nargs="+", action="extend")
    add_list("--sample-dims", metavar="DIM", help="the dimensions that index the draws")
    add_list("--coords", type=_selection, default=[], metavar="DIM=LABEL", help="select labels")
    add_list("--var-names", metavar="NAME", help="the variables to show; ~NAME leaves one out")
    summary.add_argument("--nan-policy", choices=("raise", "omit"), default="raise", help="for draws of NaN weight")
    summary.add_argument("--dependence", choices=("independent", "serial"), help="serial for a Markov chain's rows")


def _summarise(file: Path, coords: list[tuple[str, str]], **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print("warning:", _in_flags(str(message)), file=sys.stderr)
        try:
            data = files.load(file)
            print(report.as_text(data, coords=files.labels_for(data, coords), **options))
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(_in_flags(str(error.args[0]))) from None


def _in_flags(message: str) -> str:
    """Advice on Python's arguments, as advice on this command's."""
    for argument, flag in _FLAGS.items():
        message = re.sub(rf"(?<![\w'/]){argument}(?![\w/])", flag, message)
    return message


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m numpyro_gess", description="Generalised effective sample sizes.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="judge an SVI guide, and filter the Nile series")
    _add_summary(commands.add_parser("summary", help="print the verdict and the weighted table of saved draws"))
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
            _summarise(**options)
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

"""Fail if the public API would break a program written against any release.

    python -m tools.check_api

Names are followed to their definitions, so moving one is no break. Neither version is imported.
"""

from __future__ import annotations

import ast
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import griffe

from tools import RELEASES

ROOT = Path(__file__).parents[1]
PACKAGE = "numpyro_gess"
# What these list in __all__ is public; without a list, whatever they define with no leading underscore.
PUBLIC_MODULES = ("", ".measures", ".smc", ".stats", ".experiments", ".experiments.models")
# A release returns these without exporting them, or its docs import them. A moved one keeps its old path as an alias.
UNLISTED = (
    ".draws.counters.Stream",
    ".infer.results.error_of_mean_weight",
    ".infer.runtime.failures.site_faults",
    ".infer.runtime.harness.Outcome",
    ".infer.runtime.harness.Sampler",
    ".infer.model.site_record.Scope",
    ".infer.model.site_record.total",
    ".infer.state_space.learning.pmmh.PMMHState",
    ".infer.results.Result",
    ".infer.results.SMCResult",
    ".infer.results.FilterResult",
    ".infer.results.History",
    ".measures.conditions.Counterexample",
)


class _FillGaps(griffe.Extension):
    """Adds what griffe's static reading leaves out."""

    def on_module_members(self, *, node: ast.AST | griffe.ObjectNode, mod: griffe.Module, **_: object) -> None:
        """Constants that are assigned as ``A, B = 1, 2``."""
        for statement in getattr(node, "body", ()):
            match statement:
                case ast.Assign(targets=[ast.Tuple(elts=names)], value=ast.Tuple(elts=values)):
                    for name, value in zip(map(ast.unparse, names), map(ast.unparse, values), strict=True):
                        mod.set_member(name, griffe.Attribute(name, value=value))

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """The constructor of a named tuple, which holds the order of its fields."""
        if any(str(base).endswith("NamedTuple") for base in cls.bases):
            kind = griffe.ParameterKind.positional_or_keyword
            fields = [
                griffe.Parameter(member.name, kind=kind, default=member.value)
                for member in cls.members.values()
                if isinstance(member, griffe.Attribute) and "property" not in member.labels
            ]
            cls.set_member("__new__", griffe.Function("__new__", parameters=griffe.Parameters(*fields)))


def load(folder: Path) -> griffe.ModulesCollection:
    extensions = griffe.load_extensions(_FillGaps())
    package = griffe.load(PACKAGE, search_paths=[folder], extensions=extensions, try_relative_path=False)
    return package.modules_collection


def definition(version: griffe.ModulesCollection, path: str) -> griffe.Object | None:
    try:
        found = version[path]
        return found.final_target if found.is_alias else found
    except (KeyError, griffe.AliasResolutionError):
        return None


def public_names(version: griffe.ModulesCollection, path: str) -> set[str]:
    module = definition(version, path)
    if module is None:
        return set()
    if module.exports is not None:
        return {f"{path}.{name}" for name in module.exports}
    return {f"{path}.{name}" for name, member in module.members.items() if member.is_public}


def public_paths(version: griffe.ModulesCollection) -> set[str]:
    listed = {path for module in PUBLIC_MODULES for path in public_names(version, PACKAGE + module)}
    return listed | {PACKAGE + path for path in UNLISTED if definition(version, PACKAGE + path) is not None}


def spelled_out(version: griffe.ModulesCollection, value: str | griffe.Expr | None) -> str | None:
    """A named constant as its value, so that renaming it is no break and changing it is."""
    if isinstance(value, griffe.ExprName):
        constant = definition(version, value.canonical_path)
        if isinstance(constant, griffe.Attribute):
            return spelled_out(version, constant.value)
    return None if value is None else str(value)


def holder(version: griffe.ModulesCollection, item: griffe.Object) -> griffe.Module:
    """A module with this one member, since griffe compares the members of what it is given."""
    members = item.all_members.values() if item.is_class else ()
    for member in (item, *members):
        function = member.final_target if isinstance(member, griffe.Alias) else member  # if inherited
        if isinstance(function, griffe.Function):
            for parameter in function.parameters:
                parameter.default = spelled_out(version, parameter.default)
    item.public = True
    module = griffe.Module("holder")
    module.members["item"] = item
    return module


def breaks(old_folder: Path, new_folder: Path) -> Iterator[str]:
    old, new = load(old_folder), load(new_folder)
    still_public = public_paths(new)
    for path in sorted(public_paths(old)):
        before, after = definition(old, path), definition(new, path)
        if before is None:
            raise LookupError(f"cannot find the definition of {path} in the release")
        if after is None or path not in still_public:
            yield f"{path}: removed"
        elif isinstance(before, griffe.Attribute) and isinstance(after, griffe.Attribute):
            was, now = spelled_out(old, before.value), spelled_out(new, after.value)
            if was != now:
                yield f"{path}: changed from {was} to {now}"
        elif not (before.is_module and after.is_module):  # a module's names have their own turn
            for breakage in griffe.find_breaking_changes(holder(old, before), holder(new, after)):
                if not _is_a_moved_base(breakage, after):
                    yield f"{path}: {_describe(breakage)}"


def _is_a_moved_base(breakage: griffe.Breakage, after: griffe.Object) -> bool:
    """Griffe knows a base class by the module that defines it."""
    if breakage.kind is not griffe.BreakageKind.CLASS_REMOVED_BASE or not isinstance(after, griffe.Class):
        return False
    return set(map(str, breakage.old_value)) <= set(map(str, after.bases))


def _describe(breakage: griffe.Breakage) -> str:
    values = [value for value in (breakage.old_value, breakage.new_value) if isinstance(value, griffe.Parameter)]
    parameters = " -> ".join(p.name if p.default is None else f"{p.name}={p.default}" for p in values)
    return f"{breakage.kind.value}: {breakage.obj.name}" + (f"({parameters})" if parameters else "")


def main() -> int:
    found = []
    for version, commit in RELEASES.items():
        archive = subprocess.run(["git", "archive", commit, PACKAGE], cwd=ROOT, stdout=subprocess.PIPE)
        if archive.returncode:
            sys.exit(f"cannot read {version}, commit {commit}; a shallow clone needs `git fetch --unshallow`")
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
            found += [f"since {version}: {line}" for line in breaks(Path(folder), ROOT)]
    print("\n".join(found) or f"the public API of {' and '.join(RELEASES)} is intact")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())

"""Every public name is in the API reference, with its parameters and an example."""

import inspect
import re
from pathlib import Path

import pytest

import numpyro_gess as ng

MODULES = (ng, ng.measures, ng.smc, ng.stats, ng.experiments)
EXPORTS = {name: getattr(module, name) for module in MODULES for name in module.__all__}
CALLED_BY_JAX = {"tree_flatten", "tree_unflatten"}
CALLED_BY_MCMC = {"PMMH.init", "PMMH.sample", "PMMH.postprocess_fn"}


def public_callables():
    """By name, each with its class. A method that overrides a public class's is documented there."""
    for name, value in EXPORTS.items():
        if callable(value):
            yield name, (value, None)
        for attribute, method in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ():
            is_ours = (getattr(method, "__module__", None) or "").startswith(ng.__name__)
            is_inherited = any(hasattr(base, attribute) for base in public_bases(value))
            if is_ours and not is_inherited and not attribute.startswith("_") and attribute not in CALLED_BY_JAX:
                yield f"{name}.{attribute}", (method, value)


def public_bases(value):
    return [base for base in getattr(value, "__mro__", ())[1:] if EXPORTS.get(base.__name__) is base]


def own_docstring(value):
    return inspect.cleandoc(value.__doc__ or "")


def listed_parameters(docstring):
    """The names on lines such as ``criterion, resampler`` that an indented description follows."""
    return {name for line in re.findall(r"^(\w+(?:, \w+)*)\n    \S", docstring, re.M) for name in line.split(", ")}


CALLABLES = dict(public_callables())


@pytest.mark.parametrize("name", CALLABLES)
def test_docstring_lists_the_parameters_and_has_an_example(name):
    value, owner = CALLABLES[name]
    docstring, parameters = own_docstring(value), set(inspect.signature(value).parameters) - {"self"}
    parameters = set() if value is ng.smc.Move else parameters  # a protocol is never called
    inherited = {listed for base in public_bases(value) for listed in listed_parameters(own_docstring(base))}
    assert listed_parameters(docstring) == parameters - inherited
    is_in_class_example = owner and re.search(rf"^>>> .*\.{value.__name__}\(", own_docstring(owner), re.M)
    assert ">>> " in docstring or is_in_class_example or name in CALLED_BY_MCMC


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[1] / "docs/api").glob("*.rst"))
    documented = re.findall(r"^\.\. (?:autoclass|autofunction|data):: (\w+)$", pages, re.M)
    assert sorted(documented) == sorted(name for name, value in EXPORTS.items() if not inspect.ismodule(value))

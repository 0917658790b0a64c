"""Cures that samplers offer to the verdict, as the arguments that a user would type."""

from __future__ import annotations

from dataclasses import fields
from typing import Any


def back_to_defaults(sampler: Any, *names: str) -> tuple[str, ...]:
    """One cure that resets those of ``names`` that were set, and too few particles; none if all are as by default."""
    defaults = {field.name: field.default for field in fields(sampler)}

    def is_set(value: Any, default: Any) -> bool:
        return value is not default and not (isinstance(value, str) and value == default)

    changed = [name for name in names if is_set(getattr(sampler, name), defaults[name])]
    changed += ["num_particles"] * (sampler.num_particles < defaults["num_particles"])
    cure = ", ".join(f"{name}={defaults[name]!r}" for name in changed).replace("'", '"')
    return (cure,) if cure else ()

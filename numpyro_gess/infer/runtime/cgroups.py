"""The limits that Linux's control groups put on this process, as in a container or a SLURM job."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    limits = (_numbers(group, "memory.max", "memory.limit_in_bytes") for group in _groups("memory"))
    return min((numbers[0] for numbers in limits if numbers), default=math.inf)


def cpu_limit() -> float:
    """In cores, perhaps a fraction; infinite if there is none."""
    quotas = (_numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for group in _groups("cpu"))
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, whose limits bind it too.

    A container may be told its group's path on the host, and see that group as the top one.
    """
    yield MOUNT
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                group = PurePosixPath(path.lstrip("/"))
                yield from (MOUNT / controllers / folder for folder in (group, *group.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """The positive numbers in those of these files that exist. "max" and -1 stand for no limit."""
    words: list[str] = []
    for name in names:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]

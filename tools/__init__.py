"""Programs for developers; none is part of the package."""

RELEASES = {"0.1.0": "8fc4d6c", "0.2.0": "1429494"}

"""Warnings that point at the line of the user's script, however deep in the package they arise."""

import contextlib
import functools
import os
import warnings
from pathlib import Path

# Python compares the prefixes with file names that lack their last character.
_PASSED = (
    f"{Path(__file__).parents[1]}{os.sep}",
    *(str(module.__file__).removesuffix("y") for module in (contextlib, functools)),
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost caller outside the package."""
    warnings.warn(message, category, skip_file_prefixes=_PASSED)

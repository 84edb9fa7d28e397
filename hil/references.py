"""Imports a user's function by its name."""

import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module, invalidate_caches
from typing import Any

from hil.errors import InputError


def import_function(reference: str, role: str, example: str, argument: str) -> Callable[..., Any]:
    """Import "module:function", from the working directory too. The other arguments word the errors."""
    module_name, _, attribute = reference.partition(":")
    if module_name.endswith(".py") or not all(
        part.isidentifier() for part in (*module_name.split("."), *attribute.split("."))
    ):
        raise InputError(
            f"{role} {reference!r} is not of the form module:function; "
            f"for {example}() in mine.py in the working directory, write mine:{example}"
        )
    if "" not in sys.path:
        sys.path.append("")  # last, so that a stray file never hides an installed package
    try:
        if module_name not in sys.modules:
            invalidate_caches()
        module = import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{role} {reference!r} cannot be imported ({type(error).__name__}: {error}); "
            "its module must be installed or in the working directory, and import cleanly"
        ) from error
    try:
        function = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise InputError(f"{role} {reference!r}: {module!r} has no {attribute!r}") from None
    if not callable(function):
        raise InputError(f"{role} {reference!r} is not callable; name a function that takes a {argument}")
    return function

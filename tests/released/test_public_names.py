"""Every name and argument of a release is still there, wherever it is now defined."""

import functools
from pathlib import Path

import pytest

import jaxcov as jc
from tests.test_structure import signature

RELEASES = sorted(Path(__file__).parent.glob("*/public_api.txt"))


def arguments(text):
    return [argument for argument in text.strip("()").split(", ") if argument]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_released_names_resolve_and_take_the_released_arguments(path):
    for line in path.read_text().splitlines():
        name, bracket, rest = line.partition("(")
        *owners, member = name.split(".")[1:]
        owner = functools.reduce(getattr, owners, jc)
        assert member in dir(owner), line
        if bracket:
            value, released = getattr(owner, member), arguments(rest)
            current = arguments(signature(value))
            assert [argument for argument in current if argument in released] == released, line
            # A new argument must be optional, and must not shift a positional one.
            positional = released[: released.index("*")] if "*" in released else released
            assert current[: len(positional)] == positional, line
            added = set(current) - set(released) - {"*"}
            assert all("=" in argument or argument[0] == "*" for argument in added), line

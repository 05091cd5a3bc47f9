"""Facts that hold for a formula, and not for a subclass that writes another."""

from collections.abc import Iterable
from typing import Any


def facts_of(defaults: type) -> list[str]:
    """The public names in the body of a class that holds nothing but facts and their defaults."""
    return [name for name in vars(defaults) if not name.startswith("_")]


def drop_inherited_facts(
    cls: type, formula: Iterable[str], facts: Iterable[str], defaults: type
) -> dict[str, Any]:
    """Reset each fact that `cls` has from a class with another formula. Returns their old values.

    `formula` names the methods that are the formula. What a class with another formula knows is
    dropped together with what it has from its own bases. A mixin counts like any other class.
    """

    def is_overridden(base: type) -> bool:
        own = {name: getattr(base, name, None) for name in formula}
        return any(
            method not in (None, getattr(defaults, name, None), getattr(cls, name))
            for name, method in own.items()
        )

    stale = {each for base in cls.__mro__ if is_overridden(base) for each in base.__mro__}
    dropped = {}
    for name in facts:
        owners = [base for base in cls.__mro__ if name in vars(base)]
        if owners[0] in stale and owners[0] not in defaults.__mro__:
            dropped[name] = vars(owners[0])[name]
            valid = next(b for b in owners if b not in stale or b in defaults.__mro__)
            setattr(cls, name, vars(valid)[name])
    return dropped

"""Facts that hold for a formula, and not for a subclass that writes another."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxprox._jax.types import PyTree


def facts_of(defaults: type) -> list[str]:
    """The public names in the body of a class that holds nothing but facts and their defaults."""
    return [name for name in vars(defaults) if not name.startswith("_")]


def drop_inherited_facts(
    cls: type, formula: Sequence[str], facts: Iterable[str], defaults: type
) -> dict[str, Any]:
    """Reset each fact that `cls` has from a class with another formula. Returns their old values.

    `formula` names the methods that are the formula. What a class with another formula knows is
    dropped together with what it has from its own bases. A mixin counts like any other class.
    """

    def is_overridden(base: type) -> bool:
        own = {name: getattr(base, name) for name in formula if hasattr(base, name)}
        written = [name for name in own if own[name] is not getattr(defaults, name, None)]
        # Once the first method is written, the defaults of the others are part of the formula.
        counted = own if formula[0] in written else written
        return any(own[name] is not getattr(cls, name) for name in counted)

    stale = {each for base in cls.__mro__ if is_overridden(base) for each in base.__mro__}
    dropped = {}
    for name in facts:
        owners = [base for base in cls.__mro__ if name in vars(base)]
        if owners[0] in stale and owners[0] not in defaults.__mro__:
            dropped[name] = vars(owners[0])[name]
            valid = next(b for b in owners if b not in stale or b in defaults.__mro__)
            setattr(cls, name, vars(valid)[name])
    return dropped


def is_same_formula(new: Callable[..., Any], old: Callable[..., Any], *examples: PyTree) -> bool:
    """Whether the two trace to one program, as when one only hands on to the other."""
    return str(jax.make_jaxpr(new)(*examples)) == str(jax.make_jaxpr(old)(*examples))

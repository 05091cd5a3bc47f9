"""The immutable pytree that losses, penalties, operators and solvers are built on."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.entry import entry_point
from jaxprox._jax.numerics import some
from jaxprox._jax.platform import by_platform

UPGRADES: dict[type, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For a class whose fields have changed, today's fields from those in a pickle."""


_NOT_FIELDS = "_frozen", "_frame_labels"


class Rule(NamedTuple):
    """A condition on the values of some arrays, and what to say when it fails.

    `holds` uses only operators and array methods, so that one definition runs in NumPy on
    concrete arrays, where it raises, and in JAX on traced ones, where it sets a status.
    """

    message: str
    holds: Callable[..., Any]
    arrays: tuple[Any, ...]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no concrete value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def enforce(rules: Iterable[Rule]) -> None:
    """Raise `ValueError` for the first broken rule among those with concrete arrays."""
    for rule in rules:
        if not is_traced(rule.arrays):
            with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                if not np.asarray(rule.holds(*map(_for_checking, rule.arrays)).all()):
                    raise ValueError(rule.message)


def _for_checking(array: Any) -> Any:
    """A NumPy view, which needs no compiling, unless that would fetch the array from elsewhere."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    device, *others = array.devices()
    if others:
        return array
    return by_platform(array, cpu=np.asarray, accelerator=lambda a: a, platform=device.platform)


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    """Whether every rule holds, as a traced boolean."""
    verdict = jnp.asarray(True)
    for rule in rules:
        verdict &= ~some(~jnp.asarray(rule.holds(*rule.arrays)))
    return verdict


class Module:
    """A pytree that is frozen once `__init__` returns.

    Attributes named in `static`, by a class or its bases, are part of the tree's structure and
    must be hashable. All others are its children. JAX rebuilds a module without calling
    `__init__`, so conversions and checks belong there.
    """

    static: ClassVar[tuple[str, ...]] = ()
    _static_names: ClassVar[frozenset[str]] = frozenset()
    _frame_labels: Any = None
    """Those of the data frames that it was built from. They are no part of the tree."""

    def __init_subclass__(cls) -> None:
        cls._static_names = frozenset(
            name for base in cls.__mro__ for name in vars(base).get("static", ())
        )
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        build = cls.__init__

        @entry_point
        @functools.wraps(build)
        def build_and_freeze(self: Module, *args: Any, **kwargs: Any) -> None:
            build(self, *args, **kwargs)
            if type(self) is cls:
                self._note_labels([*args, *kwargs.values()])
                vars(self)["_frozen"] = True
                enforce(self.rules())

        cls.__init__ = build_and_freeze  # type: ignore[method-assign,assignment]

    def __init__(self) -> None:
        """Nothing to set."""

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one.")
        vars(self)[name] = value

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for kind in type(self).__mro__:
            fields = UPGRADES[kind](fields) if kind in UPGRADES else fields
        vars(self).update(fields)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"

    def rules(self) -> Iterable[Rule]:
        """The conditions that this module's own arrays must meet."""
        return ()

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, neither converted nor checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def _note_labels(self, arguments: list[Any]) -> None:
        """Keep what is wanted of the labels of `__init__`'s arguments."""

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_FIELDS}

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = self._fields()
        names = tuple(sorted(fields.keys() - self._static_names))
        fixed = tuple((name, fields[name]) for name in sorted(fields.keys() & self._static_names))
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, fixed)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, fixed = structure
        module = object.__new__(cls)
        vars(module).update(zip(names, children, strict=True), **dict(fixed), _frozen=True)
        return module


def rules_within(tree: Any) -> Iterator[Rule]:
    """The rules of every module in a pytree, nested ones included."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield from node.rules()
            yield from rules_within([child for _, child in node._flatten()[0]])


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        if value.ndim:
            return f"{value.dtype}{list(value.shape)}"
        if jnp.issubdtype(value.dtype, jnp.number):
            return f"{value.item():g}"
    return repr(value)

"""What a loss can do."""

from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_real, on_device
from jaxprox._jax.entry import entry_point
from jaxprox._jax.formula import drop_inherited_facts, is_same_formula
from jaxprox._jax.layout import structure_of
from jaxprox._jax.module import Module, Rule
from jaxprox._jax.types import ArrayLike, PenaltyTree, PyTree
from jaxprox.losses.smooth import Smooth
from jaxprox.losses.unravelled import Unravelled


def _same(x: jax.Array) -> jax.Array:
    return x


class Parametrization(NamedTuple):
    """g in the variables that suit a solver, with the affine maps to them and back."""

    g: Smooth
    encode: Callable[[jax.Array], jax.Array] = _same
    decode: Callable[[jax.Array], jax.Array] = _same
    centre: ArrayLike = 0.0
    """What was subtracted from each column of a design."""
    shift: ArrayLike = 0.0
    """And from y."""
    change: jax.Array | None = None
    """The matrix by which the design was then multiplied."""
    representable: Callable[[jax.Array], jax.Array] | None = None
    """Whether the user's variables can hold this point in their dtype."""
    start: jax.Array | None = None
    """A better start than the loss's own, for a user who gives none."""


class Loss(Module):
    """A smooth function that knows its own starting point: `loss(x)` and `loss.x0`."""

    has_kink: bool = False
    """Whether the loss may lack a gradient somewhere."""
    _parent: "ClassVar[type[Loss] | None]" = None
    """The class whose `__call__` this one replaces."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dropped = drop_inherited_facts(cls, ["__call__"], ["parametrize", "solvable"], Loss)
        if parametrize := dropped.get("parametrize"):
            parents = [base for base in cls.__mro__ if issubclass(base, Loss)]
            cls._parent = next(base for base in parents if base.parametrize is parametrize)

    @property
    @entry_point
    def x0(self) -> PyTree:
        """The default start, which also gives the structure, shapes and dtype of x."""
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.template)

    @property
    def template(self) -> PyTree:
        """The shapes and dtype of x."""
        raise NotImplementedError

    def __call__(self, x: PyTree) -> jax.Array:
        raise NotImplementedError

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        """g for a solver. Only the leaves of x marked `free` of any penalty may be recoded."""
        if parent := self._parent:
            if is_same_formula(type(self).__call__, parent.__call__, self, self.template):
                return parent.parametrize(self, free)
            if self.has_kink:
                raise TypeError(
                    f"{type(self).__name__} replaces __call__, which must then be smooth, but "
                    "its parent has a kink; define row_loss instead."
                )
        return Parametrization(Unravelled(self))

    def solvable(self, free: tuple[bool, ...]) -> Iterable[Rule]:
        """The conditions without which no minimiser exists, if those leaves are unpenalised."""
        return ()

    def spread(self, h: PenaltyTree) -> PyTree:
        """h as a pytree prefix of x."""
        return h

    def conform(self, name: str, x: PyTree) -> PyTree:
        """x with the structure and dtype of `template`, or an error that shows both shapes."""
        return self.conform_stack(name, x, stacked=False)[0]

    def conform_stack(self, name: str, x: PyTree, stacked: bool = True) -> tuple[PyTree, int]:
        """The same for an x that may have leading axes, and their number."""
        if isinstance(x, Module):
            raise TypeError(f"{name} is a {type(x).__name__}; of a solution, pass its .x.")
        wanted, structure = jax.tree.leaves(self.template), structure_of(self.template)
        parts = x if structure.num_nodes > 1 and isinstance(x, tuple | list) else [x]
        if len(wanted) == 1 and "intercept" in getattr(type(x), "_fields", ()):
            raise ValueError(f"{name} has an intercept; build this loss with intercept=True too.")
        leaves = [as_real(name, part) for part in parts]
        shapes, expected = [a.shape for a in leaves], [a.shape for a in wanted]
        axes = max(leaves[0].ndim - wanted[0].ndim, 0) if stacked and leaves else 0
        if not leaves or shapes != [shapes[0][:axes] + shape for shape in expected]:
            found, needed = (" and ".join(map(str, each)) for each in (shapes, expected))
            fields = " and ".join(getattr(self.template, "_fields", ()))
            needed += fields and f", for {fields}"
            raise ValueError(f"{name} has shape {found}, but this loss takes {needed}.")
        return structure.unflatten(on_device(leaf, wanted[0].dtype) for leaf in leaves), axes


Objective = Loss | Callable[..., jax.Array]
"""The g that users pass."""

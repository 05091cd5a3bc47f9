"""What a loss can do."""

from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox._input.arrays import as_real, on_device
from jaxprox._jax.formula import drop_inherited_facts, is_same_formula
from jaxprox._jax.layout import Layout, structure_of
from jaxprox._jax.module import Module, Rule
from jaxprox._jax.types import ArrayLike, PenaltyTree, Product, PyTree, Scalar
from jaxprox._linalg.probing import by_differences
from jaxprox.losses.smooth import Point, Smooth

_NO_DERIVATIVE = ValueError, NotImplementedError, TypeError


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
        if len(wanted) == 1 and hasattr(x, "intercept"):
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


class Unravelled(Smooth):
    """A loss of which nothing is known but its value."""

    may_recede = True

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def value(self, x: jax.Array) -> jax.Array:
        return self.loss(Layout.of(self.loss.template).unravel(x))

    def hessian(self, point: Point) -> Product:
        try:
            return super().hessian(point)
        except _NO_DERIVATIVE as error:
            if self.exact_curvature:
                raise TypeError(
                    "The derivative of a solution needs g's second derivative, which JAX can't "
                    f"take: {error}"
                ) from error
        # It only sets scales and tests the solution, for which a few digits are enough.
        return by_differences(jax.grad(self.value), point.x)

    def is_differenced(self, point: Point) -> bool:
        """Whether JAX can't take its second derivative, as that of a callback."""
        try:
            jax.eval_shape(lambda g, at: Smooth.hessian(g, at)(at.x), self, point)
        except _NO_DERIVATIVE:
            return True
        return False

    def evaluations_in(self, point: Point, products: Scalar) -> Scalar:
        """Those that so many products with one `hessian` take."""
        return 2 * products if self.is_differenced(point) else 1


Objective = Loss | Callable[..., jax.Array]
"""The g that users pass."""

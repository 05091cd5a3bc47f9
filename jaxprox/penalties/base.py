"""What a penalty can do."""

import inspect
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.arrays import as_real, capped, cast, infinite_weight, on_device, working_dtype
from jaxprox._input.frames import row_labels
from jaxprox._input.rules import weight
from jaxprox._jax.elementwise import is_elementwise
from jaxprox._jax.entry import entry_point
from jaxprox._jax.formula import drop_inherited_facts, facts_of
from jaxprox._jax.layout import structure_of
from jaxprox._jax.module import Module, Rule, is_traced
from jaxprox._jax.types import ArrayLike, DType, PyTree, Shape
from jaxprox._jax.varying import per_device

if TYPE_CHECKING:
    from jaxprox.penalties.bound import Bound

_OF_SEPARABLE = "separable", "takes_diagonal_steps", "restrictable"


class PenaltyFacts(Module):
    """What is known of `leaf_value` and `leaf_prox`. The defaults are right for any formula.

    A subclass or mixin that writes another formula gets all of them back.
    """

    separable: bool = False
    """Whether h is a sum of functions of one coordinate."""
    takes_diagonal_steps: bool = False
    """Whether `leaf_prox` accepts a step for each coordinate."""
    restrictable: bool = False
    """Whether solutions have rows of zeros, so that a working set of rows pays."""
    fixed_kinks: bool = False
    """Whether a coordinate that sits at a kink stays put when h's parameters change."""
    scales_groups: bool = False
    """Whether the prox only scales groups of coordinates, and so keeps their zeros and signs."""
    depends_on_differences: bool = False
    """Whether h depends only on the order of neighbours and the sizes of their differences."""
    is_composite: bool = False
    """Whether h is the sum of what `parts` gives."""

    def pieces(self) -> "Pieces | None":
        """h as a piecewise quadratic, for which Newton's subproblem is solved exactly."""
        return None

    def ranges(self) -> "list[Range] | None":
        """An h that has no pieces but is polyhedral, as a sum of ranges."""
        return None

    def split(self) -> "tuple[Penalty, Penalty] | None":
        """An h that is not convex as a convex penalty plus a smooth remainder."""
        return None

    def held_at_zero(self, x: jax.Array) -> ArrayLike:
        """The entries that a weight of ∞ holds at zero."""
        return False

    def pool(self, scores: jax.Array) -> jax.Array:
        """Raise each coordinate's score to the highest among those that must move with it."""
        return scores


class Penalty(PenaltyFacts):
    """A function h with a prox: prox(x, step) = argmin h(y) + ‖y − x‖² / (2·step).

    `h1 + h2` is a sum, and `c * h` a multiple. On a pytree it applies to each leaf and the values
    add. A subclass defines `leaf_value` and `leaf_prox`; one that acts on each coordinate alone
    should derive from `Separable`. Its attributes are traced, except those that the class lists in
    a tuple named `static`.
    """

    static: ClassVar[tuple[str, ...]] = _OF_SEPARABLE
    # These two warn of what h may do, so a subclass keeps them whatever its formula.
    constrains: bool = False
    """Whether h may be infinite."""
    prox_jumps: bool = False
    """Whether h is so far from convex that its prox jumps, however short the step."""
    joint: bool = False
    """Whether h takes a whole pytree, and not each leaf in turn."""
    _dropped: ClassVar[dict[str, Any]] = {}
    """The facts that held for a parent's formula."""
    __array_ufunc__ = None  # So that a NumPy number times a penalty is left to the penalty.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        formula = "leaf_value", "leaf_prox"
        cls._dropped = cls._dropped | drop_inherited_facts(
            cls, formula, facts_of(PenaltyFacts), Penalty
        )

    @property
    def _took_diagonal_steps(self) -> bool:
        return self._dropped.get("takes_diagonal_steps", False)

    @entry_point
    def __add__(self, other: "Penalty") -> "Penalty":
        """The sum of two penalties on the same x."""
        from jaxprox.penalties.calculus import add  # It is built on this class.

        return add(self, other)

    @entry_point
    def __mul__(self, factor: ArrayLike) -> "Penalty":
        """The penalty times a number that is not negative."""
        from jaxprox.penalties.calculus import multiply

        return multiply(self, factor)

    __radd__, __rmul__ = __add__, __mul__

    def _note_labels(self, arguments: list[Any]) -> None:
        if labels := [index for index in map(row_labels, arguments) if index is not None]:
            self._frame_labels = labels

    def _arguments(self) -> dict[str, Any]:
        """Those from which the class would build this penalty again, or none if they are lost."""
        names = inspect.signature(type(self)).parameters
        stored = self._stored_arguments()
        if not names.keys() <= stored.keys():
            return {}
        return {name: _plain(stored[name]) for name in names}

    def _with_arguments(self, changes: dict[str, Any]) -> "Penalty":
        return type(self)(**self._arguments() | changes)

    def _stored_arguments(self) -> dict[str, Any]:
        return self._fields()

    @entry_point
    def __call__(self, x: PyTree) -> Any:
        """h(x), summed over the leaves of x."""
        if is_joint(self):
            from jaxprox.penalties.joint import on_one_array

            h, entries, _ = on_one_array(self, jax.tree.map(_as_leaf, x))
            return h(entries)
        with jax.default_matmul_precision("highest"):
            leaves = map(_as_leaf, jax.tree.leaves(x))
            return sum(_value(self._on(leaf), leaf) for leaf in leaves)

    @entry_point
    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """The prox of each leaf. For a separable penalty, `step` may be shaped like x."""
        if is_joint(self):
            from jaxprox.penalties.joint import on_one_array

            h, entries, layout = on_one_array(self, jax.tree.map(_as_leaf, x))
            return layout.unravel(h.prox(entries, step).ravel())

        def one(leaf: ArrayLike, step: ArrayLike) -> jax.Array:
            leaf = _as_leaf(leaf)
            step = jnp.asarray(as_real("step", step), leaf.dtype)
            vouched = step.ndim and self._took_diagonal_steps  # By the caller, who passes them.
            bound = (self.replace(takes_diagonal_steps=True) if vouched else self)._on(leaf)
            if bound.takes_diagonal_steps:
                check_shape("step", step, leaf.shape)
                step = jnp.broadcast_to(step, leaf.shape)
            elif step.ndim:
                raise ValueError(f"step must be a scalar for {type(self).__name__}.")
            return _prox(bound, leaf, step)

        with jax.default_matmul_precision("highest"):
            if structure_of(step) == structure_of(x):
                return jax.tree.map(one, x, step)
            return jax.tree.map(lambda leaf: one(leaf, step), x)

    def leaf_value(self, x: jax.Array) -> jax.Array:
        """h of one array."""
        raise NotImplementedError

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """The prox of one array. `step` is shaped like x if `takes_diagonal_steps`."""
        raise NotImplementedError

    def bind(self, shape: Shape, dtype: DType) -> Self:
        """This penalty for arrays of one shape and dtype, or an error if it doesn't fit them."""
        return cast(self, dtype)

    def parts(self, shape: Shape, dtype: DType) -> "Bound":
        """What a penalty that `is_composite` is made of."""
        raise NotImplementedError

    def restrict(self, rows: jax.Array, shape: Shape) -> "Penalty":
        """h as a function of x[rows], with the other rows of x held at zero."""
        from jaxprox.penalties.embedded import Embedded

        return Embedded(self, rows, shape)

    def _on(self, leaf: jax.Array) -> "Bound":
        from jaxprox.penalties.bound import Bound

        return Bound.of(self, leaf.shape, leaf.dtype)


class Separable(Penalty):
    """A penalty that acts on each coordinate alone, with scalar or per-coordinate parameters.

    A subclass stores its parameters as attributes and writes `leaf_value` as a sum over the
    entries, and `leaf_prox` elementwise. It then gets shape checks, diagonal scaling and working
    sets.
    """

    separable = True
    takes_diagonal_steps = True
    restrictable = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Whoever derives from this class, and from no built-in formula, says that h is separable.
        built_in = [base for base in cls.__mro__ if base.__module__.startswith("jaxprox.")]
        if built_in[0] is Separable:
            for name in cls._dropped.keys() & _OF_SEPARABLE:
                setattr(cls, name, cls._dropped[name])

    def bind(self, shape: Shape, dtype: DType) -> Self:
        for path, parameter in jax.tree.leaves_with_path(self):
            check_shape(jax.tree_util.keystr(path).lstrip("."), parameter, shape)
        bound, x = cast(self, dtype), jax.ShapeDtypeStruct(shape, dtype)
        # A new formula in a subclass of `L1`, say, is taken as separable only on proof.
        if self.separable or not is_elementwise(type(self).leaf_prox, bound, x, x):
            return bound
        return bound.replace(**{name: self._dropped.get(name, False) for name in _OF_SEPARABLE})

    def restrict(self, rows: jax.Array, shape: Shape) -> Self:
        return jax.tree.map(lambda parameter: take_rows(parameter, rows), self)


class Weighted(Separable):
    """A separable penalty with a weight `lam`, where ∞ holds a coordinate at zero."""

    lam: ArrayLike

    def rules(self) -> list[Rule]:
        return [weight("lam", self.lam)]

    def bind(self, shape: Shape, dtype: DType) -> Self:
        bound = super().bind(shape, dtype)
        lam = capped(bound.lam, dtype)
        if not is_traced(lam) and not np.ndim(lam) and not np.asarray(lam):
            # Solvers look for unpenalised coordinates only where weights are given by coordinate.
            lam = np.zeros((1,) * len(shape), dtype)
        return bound.replace(lam=lam)

    def held_at_zero(self, x: jax.Array) -> ArrayLike:
        return self.lam == infinite_weight(x.dtype)


class Pieces(NamedTuple):
    """h(x) = max(left·x, right·x) + ½·ridge·x² on lower ≤ x ≤ upper, for each coordinate."""

    left: ArrayLike = 0.0
    right: ArrayLike = 0.0
    ridge: ArrayLike = 0.0
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf

    def clip(self, x: jax.Array) -> jax.Array:
        unbounded = isinstance(self.lower, float) and isinstance(self.upper, float)
        unbounded = unbounded and (self.lower, self.upper) == (-np.inf, np.inf)
        return x if unbounded else jnp.clip(x, self.lower, self.upper)

    def values(self, x: jax.Array) -> jax.Array:
        value = (jnp.where(x > 0, self.right, self.left) + self.ridge / 2 * x) * x
        return value if (inside := self.clip(x)) is x else jnp.where(inside == x, value, jnp.inf)

    def prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        return self.clip(
            (x - jnp.clip(x, step * self.left, step * self.right)) / (1 + step * self.ridge)
        )


class Range(NamedTuple):
    """A cost for each entry: 0 from `lower` to `upper`, with slopes `least` below and `most` above.

    Infinite slopes make a constraint, and equal bounds with finite slopes an ℓ1 term.
    """

    lower: ArrayLike
    upper: ArrayLike
    least: ArrayLike = -np.inf
    most: ArrayLike = np.inf
    summed: bool = False
    """Whether it is one cost, for the sum of the entries."""


def is_joint(h: PyTree) -> bool:
    """Whether h is joint, or is made of a penalty that is."""
    parts = jax.tree.leaves(h, is_leaf=lambda node: isinstance(node, Penalty) and node.joint)
    return any(isinstance(part, Penalty) for part in parts)


def check_shape(name: str, parameter: ArrayLike, shape: Shape) -> None:
    """Refuse a parameter that is neither a scalar nor aligned with x on every axis."""
    own = jnp.shape(parameter)
    aligned = len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True))
    if own and not aligned:
        raise ValueError(
            f"{name} has shape {own}, but x has shape {shape}; pass a scalar, or an array with "
            "the shape of x (an axis of length 1 is repeated)."
        )


def take_rows(parameter: ArrayLike, rows: jax.Array) -> ArrayLike:
    """The rows of a per-coordinate parameter; one that all rows share is left alone."""
    shared = jnp.shape(parameter)[:1] in ((), (1,))
    return parameter if shared else jnp.asarray(parameter)[rows]


def indicator(inside: jax.Array, like: jax.Array) -> jax.Array:
    """0 if all of `inside` is true, else ∞."""
    return jnp.where(jnp.all(inside), 0, jnp.inf).astype(like.dtype)


_value = per_device(lambda h, x: h.value(x))
_prox = per_device(lambda h, x, step: h.prox(x, step))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def _as_leaf(x: PyTree) -> jax.Array:
    x = as_real("x", x)
    return on_device(x, working_dtype(x))

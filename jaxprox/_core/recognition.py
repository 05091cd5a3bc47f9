"""Solving a user's function as the linear model that it is proved to be."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._input.matrices import jsparse
from jaxprox._jax.layout import Layout
from jaxprox._jax.structure import NotFound, Product, Structure, structures_of
from jaxprox._jax.tracing import Traced
from jaxprox._jax.types import PyTree
from jaxprox._jax.varying import manual_axes
from jaxprox._jax.xla import without_constant_folding
from jaxprox.losses.base import Loss, Parametrization
from jaxprox.losses.function import FunctionLoss
from jaxprox.losses.plus_separable import WithRemainder
from jaxprox.losses.traced import Masked, ThroughProduct, TracedModel
from jaxprox.operators.base import Operator
from jaxprox.operators.dense import Dense
from jaxprox.operators.sparse import Sparse
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bound import Bound
from jaxprox.penalties.piecewise import can_be_rearranged, rearranged
from jaxprox.penalties.proximable import Summand
from jaxprox.penalties.terms import Terms


class Arrangement:
    """The solver's x, a list of arrays of the user's entries. The coefficients come first."""

    def __init__(self, structure: Structure, layout: Layout) -> None:
        self.structure, self.layout = structure, layout
        coefficients = np.vstack([each.entries for each in structure.products])
        self.parts = [coefficients.reshape(-1, *structure.outputs)]
        if structure.bias is not None:
            self.parts.append(structure.bias.reshape(structure.outputs))
        self.leaves = cast(list[np.ndarray], layout.split(cast(jax.Array, np.arange(layout.size))))
        taken = np.hstack([part.ravel() for part in self.parts])
        for leaf in self.leaves:
            if (rest := np.setdiff1d(leaf, taken)).size:
                self.parts.append(leaf if rest.size == leaf.size else rest)
        self.sources = [_meeting(part, self.leaves) for part in self.parts]
        """For each part, the leaves that its entries come from."""

    def is_leaf(self, part: int) -> bool:
        """Whether that part is one of the user's leaves as it stands."""
        return np.array_equal(self.parts[part], self.leaves[self.sources[part][0]])

    def suits(self, terms: Terms) -> bool:
        moved = (k for part, own in enumerate(self.sources) if not self.is_leaf(part) for k in own)
        # The multipliers must stay in the order that their constraints were written in.
        constrained = [k for own in self.sources for k in own if terms.penalties[k].coupled]
        whole = all(sum(k in own for own in self.sources) == 1 for k in self.structure.remainders)
        in_order = constrained == sorted(constrained)
        return whole and in_order and all(can_be_rearranged(terms.penalties[k]) for k in moved)

    def to_solver(self, x: PyTree) -> list[jax.Array]:
        return _gathered(jax.tree.leaves(x), self.leaves, self.parts)

    def to_user(self, parts: list[jax.Array]) -> PyTree:
        """It keeps any leading axes, as of a path."""
        return self.layout.structure.unflatten(_gathered(parts, self.parts, self.leaves))


def _meeting(wanted: np.ndarray, groups: list[np.ndarray]) -> list[int]:
    return [k for k, each in enumerate(groups) if np.isin(each, wanted).any()]


def _gathered(
    arrays: list[jax.Array], entries: list[np.ndarray], wanted: list[np.ndarray]
) -> list[jax.Array]:
    """The arrays of the `wanted` entries of x, from those of the given `entries`."""
    leading = arrays[0].shape[: arrays[0].ndim - entries[0].ndim]

    def one(own: np.ndarray) -> jax.Array:
        for array, held in zip(arrays, entries, strict=True):
            if held.size == own.size and np.array_equal(held.ravel(), own.ravel()):
                return array.reshape(leading + own.shape)
        pairs = zip(arrays, entries, strict=True)
        flat = jnp.concatenate([a.reshape(*leading, held.size) for a, held in pairs], axis=-1)
        return flat[..., np.argsort(np.hstack([held.ravel() for held in entries]))[own]]

    return list(map(one, wanted))


class Recognised(Loss):
    """A user's function, in the arrangement of x that its structure calls for."""

    static = ("arrangement",)

    def __init__(self, function: FunctionLoss, arrangement: Arrangement) -> None:
        self.function, self.arrangement = function, arrangement

    @property
    def template(self) -> PyTree:
        parts = self.arrangement.parts
        return [jax.ShapeDtypeStruct(part.shape, self.function.dtype) for part in parts]

    def __call__(self, x: PyTree) -> jax.Array:
        return self.function(self.arrangement.to_user(x))

    def terms_from(self, terms: Terms) -> Terms:
        """The user's penalties in this arrangement."""
        own, dtype = self.arrangement, self.function.dtype
        penalties = [
            terms.penalties[leaves[0]] if own.is_leaf(k) else rearranged(terms, leaves, part, dtype)
            for k, (part, leaves) in enumerate(zip(own.parts, own.sources, strict=True))
        ]
        return Terms(penalties, Layout.of(self.template))

    def parametrize(self, free: tuple[bool, ...]) -> Parametrization:
        found, captured = self.arrangement.structure, self.function.function.captured
        outer, dtype = found.of_predictions(captured), self.function.dtype
        z = jax.ShapeDtypeStruct((found.products[0].height, *found.outputs), dtype)
        scales = [self._scale(each) for each in found.products]
        if found.obstacle:
            F = Traced(lambda z, x: outer(z, *self._leaves(x)), z, self.template)
            X, layout = self._design([None]), Layout.of(self.template)
            return Parametrization(ThroughProduct(X, scales[0], F, layout))
        facts = found.outputs, found.bias is not None, found.elementwise
        # With one output a scale goes into the matrix's columns.
        X = self._design([None if found.outputs else each for each in scales])
        model = TracedModel(X, Traced(outer, z), *facts)
        remainders = list(map(self._remainder, range(len(free))))
        form = model.parametrize(tuple(a and not b for a, b in zip(free, remainders, strict=True)))
        if found.outputs and any(each.scaled for each in found.products):
            pairs = zip(scales, found.products, strict=True)
            blocks = [jnp.ones(p.entries.shape, dtype) if s is None else s for s, p in pairs]
            form = Masked.within(form, jnp.vstack(blocks))
        if not any(remainders):
            return form
        terms = Terms([Bound.zero(remainder=own) for own in remainders], Layout.of(self.template))
        return form._replace(g=WithRemainder(form.g, terms))

    def _leaves(self, x: list[jax.Array]) -> list[jax.Array]:
        return jax.tree.leaves(self.arrangement.to_user(x))

    def _evaluate(self, atoms: list[Any], others: dict[Any, jax.Array] | None = None) -> list[Any]:
        found = self.arrangement.structure
        given = found.given(self.function.function.captured) | (others or {})
        return without_constant_folding(found.whole.evaluate(atoms, given))

    def _scale(self, product: Product) -> jax.Array | None:
        """What each coefficient is multiplied by: the operand itself, where x is all ones."""
        if not product.scaled:
            return None
        found = self.arrangement.structure
        ones = {leaf: jnp.ones(leaf.aval.shape, leaf.aval.dtype) for leaf in found.leaves}
        (operand,) = self._evaluate([product.equation.invars[product.side]], ones)
        return product.coefficients(operand).reshape(-1, *found.outputs)

    def _design(self, scales: list[jax.Array | None]) -> Operator:
        """The matrices side by side."""
        dtype, blocks = self.function.dtype, []
        for product, scale in zip(self.arrangement.structure.products, scales, strict=True):
            equation = product.equation
            stored = self._evaluate([a for k, a in enumerate(equation.invars) if k != product.side])
            if product.is_sparse:
                kind = jsparse.BCOO if equation.primitive.name.startswith("bcoo") else jsparse.BCSR
                sparse = kind(tuple(stored), shape=equation.params["lhs_spinfo"].shape)
                stored = [sparse.to_bcoo() if isinstance(sparse, jsparse.BCSR) else sparse]
            block = product.matrix(stored[0]).astype(dtype)
            blocks.append(block if scale is None else block * scale[None, :])
        if not any(isinstance(each, jsparse.BCOO) for each in blocks):
            return Dense(jnp.hstack(blocks) if blocks[1:] else blocks[0])
        return Sparse(_side_by_side(blocks) if blocks[1:] else blocks[0], dtype).cheapest()

    def _remainder(self, part: int) -> tuple[Summand, ...]:
        """The terms that g adds for the entries of that part."""
        own, captured = self.arrangement, self.function.function.captured
        found = own.structure
        leaves = [k for k in own.sources[part] if k in found.remainders]
        terms = [found.remainder(k, captured) for k in leaves]

        def value(u: jax.Array) -> jax.Array:
            x = self._leaves([u if k == part else a for k, a in enumerate(self.x0)])
            return jnp.asarray(sum(f(x[k]) for f, k in zip(terms, leaves, strict=True)), u.dtype)

        return (Summand(_Smooth(Traced(value, self.template[part]))),) if leaves else ()


def _side_by_side(blocks: list[Any]) -> Any:
    """A `BCOO` matrix, from ones that are or are dense."""
    (height, _), width, data, indices = blocks[0].shape, 0, [], []
    for block in blocks:
        if not isinstance(block, jsparse.BCOO):
            block = jsparse.BCOO.fromdense(block, nse=block.size)
        block = block.update_layout(n_batch=0, n_dense=0)
        rows, columns = block.indices.astype(jnp.int32).T
        # Padding is out of bounds, and must not move into the next block.
        rows = jnp.where(columns < block.shape[1], rows, height)
        data.append(block.data)
        indices.append(jnp.column_stack([rows, columns + width]))
        width += block.shape[1]
    return jsparse.BCOO((jnp.hstack(data), jnp.vstack(indices)), shape=(height, width))


class _Smooth(Penalty):
    """A separable term of g, which solvers take as they do a nonconvex penalty's remainder."""

    separable = True

    def __init__(self, function: Traced) -> None:
        self.function = function

    def leaf_value(self, x: jax.Array) -> jax.Array:
        return self.function(x)


def arrangement_for(loss: FunctionLoss, terms: Terms) -> Arrangement | str:
    """That of the best structure that these penalties allow, or what stands in the way."""
    if manual_axes() or loss.function.program.mesh:
        return "it is traced with the axes of a mesh"
    if terms.layout != loss.layout:
        return "a joint penalty covers several leaves"
    found = _arrangements(loss.function.program, loss.layout)
    if isinstance(found, str):
        return found
    for arrangement in found:
        if arrangement.suits(terms):
            return arrangement
    return "its coefficients would have to be rearranged, which their penalty does not allow"


@functools.lru_cache(256)  # Equal programs then share one arrangement, and so one compiled solve.
def _arrangements(program: Any, layout: Layout) -> list[Arrangement] | str:
    try:
        found = structures_of(program.jaxpr, len(layout.shapes))
    except NotFound as obstacle:
        return str(obstacle)
    return [Arrangement(each, layout) for each in found]

"""Several terms φₖ(Bₖx) as one, whose operator is the Bₖ one above another."""

import jax
import jax.numpy as jnp

from jaxprox._jax.layout import Layout, ravel
from jaxprox._jax.types import Shape
from jaxprox.operators.base import Operator
from jaxprox.penalties.base import Penalty, has_pieces
from jaxprox.penalties.composed import DualPenalty, prox_of, value_near
from jaxprox.penalties.separable import Zero


def stacked(
    base: Penalty, coupled: list[DualPenalty], direct: list[Penalty], shape: Shape
) -> DualPenalty:
    """base + the φ(Bx) of each coupled term + the direct terms, whose B is the identity."""
    if len(coupled) == 1 and not direct:
        return coupled[0].replace(base=base)
    terms = [*coupled, *(DualPenalty(term, _Identity(shape)) for term in direct)]
    operators = [term.operator for term in terms]
    shapes = [B.output_shape + shape[len(B.input_shape) :] for B in operators]
    layout = Layout(jax.tree.structure([0] * len(terms)), tuple(shapes))
    blocks = _Blocks([term.penalty for term in terms], layout)
    return DualPenalty(blocks, _Stacked(operators, layout, shape), base)


def as_coupled(h: Penalty, shape: Shape) -> Penalty:
    """The same penalty with its exact part among the terms φ(Bx), unless that has pieces."""
    base, coupled = (h.base, [h]) if isinstance(h, DualPenalty) else (h, [])
    if has_pieces(base):
        return h
    return stacked(Zero(), [*coupled, DualPenalty(base, _Itself(shape))], [], shape)


class _Identity(Operator):
    def __init__(self, shape: Shape) -> None:
        self.input_shape = self.output_shape = shape

    def forward(self, x: jax.Array) -> jax.Array:
        return x


class _Itself(_Identity):
    """For the term that the solution is to be a prox of, so that its zeros and ties are exact."""

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        return image


class _Stacked(Operator):
    static = ("layout",)

    def __init__(self, operators: list[Operator], layout: Layout, shape: Shape) -> None:
        self.operators, self.layout = operators, layout
        self.input_shape, self.output_shape = shape, (layout.size,)

    def forward(self, x: jax.Array) -> jax.Array:
        return ravel([B @ x for B in self.operators])

    def backward(self, r: jax.Array) -> jax.Array:
        parts = zip(self.operators, self.layout.split(r), strict=True)
        return jnp.asarray(sum(B.adjoint(part) for B, part in parts))

    def exact_zeros(self, x: jax.Array, image: jax.Array) -> jax.Array:
        for B, part in zip(self.operators, self.layout.split(image), strict=True):
            x = B.exact_zeros(x, part)
        return x


class _Blocks(Penalty):
    """Each penalty on its own run of a vector. Steps must have been through `tied_steps`."""

    static = ("layout",)
    takes_diagonal_steps = True

    def __init__(self, penalties: list[Penalty], layout: Layout) -> None:
        self.penalties, self.layout = penalties, layout

    @property
    def constrains(self) -> bool:  # type: ignore[override]
        return any(h.constrains for h in self.penalties)

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(h.separable for h in self.penalties)

    def tied_steps(self, step: jax.Array) -> jax.Array:
        return ravel(
            [h.tied_steps(t) for h, t in zip(self.penalties, self.layout.split(step), strict=True)]
        )

    def leaf_value(self, x: jax.Array) -> jax.Array:
        parts = zip(self.penalties, self.layout.split(x), strict=True)
        return jnp.asarray(sum(value_near(h, part, x) for h, part in parts))

    def leaf_prox(self, x: jax.Array, step: jax.Array) -> jax.Array:
        parts = zip(self.penalties, self.layout.split(x), self.layout.split(step), strict=True)
        return ravel([prox_of(*each) for each in parts])

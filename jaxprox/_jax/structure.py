"""A proof, from its traced program, that a function is F(XW, …) for a stored matrix X.

No value is looked at. Entries of x are followed by their numbers through the operations that only
move them, and the shape of a Hessian is read from the program of its products.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.elementwise import ELEMENTWISE
from jaxprox._jax.graph import Atom, Equation, Graph, Values, Variable

_SPARSE_PRODUCTS = "bcoo_dot_general", "bcsr_dot_general"
# Operations that are linear in all their operands together.
_LINEAR = "add add_any broadcast_in_dim concatenate convert_element_type neg reduce_sum reshape"
_LINEAR += " squeeze stack sub transpose"
# A larger array is taken to mix all that goes into it, since labelling it would take seconds.
_MAX_LABELS = 2**26
_NO_LABEL = np.int32(2**31 - 1)

Builder = Callable[[list[Any]], Callable[..., jax.Array]]
"""A function, from the arrays that g closes over."""


class Product(NamedTuple):
    """An equation that multiplies a stored matrix of `height` rows by some entries of x."""

    equation: Equation
    side: int
    """The place among the operands of those entries."""
    entries: np.ndarray
    """Their numbers in the flat x, with a row for each column of the matrix."""
    scaled: bool
    """Whether each is first multiplied by a stored number, as by a mask."""
    height: int

    @property
    def result(self) -> Variable:
        return self.equation.outvars[0]

    @property
    def is_sparse(self) -> bool:
        return self.equation.primitive.name in _SPARSE_PRODUCTS

    def matrix(self, stored: Any) -> Any:
        """The stored operand, with the axes that are summed over as its columns."""
        summed = _summed_axes(self.equation, 1 - bool(self.side))
        order = *_other_axes(stored.ndim, summed), *summed
        stored = stored if order == tuple(range(stored.ndim)) else stored.transpose(order)
        shape = self.height, len(self.entries)
        return stored if stored.shape == shape else stored.reshape(shape)

    def coefficients(self, operand: Any) -> Any:
        """The other operand, in the arrangement of `entries`."""
        return _by_rows(operand, _summed_axes(self.equation, bool(self.side)))

    def placed(self, predictions: Any) -> Any:
        """The equation's result, from a row of predictions for each row of the matrix."""
        return (predictions if self.side else predictions.T).reshape(self.result.aval.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """g as a function F of the sum of some products, and perhaps of x's leaves as well."""

    whole: Graph
    leaves: list[Variable]
    products: list[Product]
    outer: Graph
    """F."""
    obstacle: str | None = None
    """Why g is not a linear model. If it is one, the rest applies."""
    bias: np.ndarray | None = None
    """The entry of x that is added to each output."""
    elementwise: bool = False
    """Whether F's Hessian is diagonal. If not, it couples only the outputs of one row."""
    remainders: dict[int, Graph] = dataclasses.field(default_factory=dict)
    """The terms that g adds to F, each separable and of the one leaf with this number."""

    @property
    def outputs(self) -> tuple[int, ...]:
        count = self.products[0].entries.shape[1]
        return (count,) * (count > 1)

    def given(self, captured: list[Any]) -> Values:
        return dict(zip(self.whole.jaxpr.invars, captured, strict=False))

    def of_predictions(self, captured: list[Any]) -> Callable[..., jax.Array]:
        """F, which takes the leaves after the predictions unless g is a linear model."""
        first, *others = self.products
        zeros = {p.result: jnp.zeros(p.result.aval.shape, p.result.aval.dtype) for p in others}
        inputs = [first.result, *(self.leaves if self.obstacle else ())]
        function = self.outer.function_of(inputs, self.given(captured) | zeros)
        return lambda z, *leaves: function(first.placed(z), *leaves)

    def remainder(self, leaf: int, captured: list[Any]) -> Callable[..., jax.Array]:
        return self.remainders[leaf].function_of([self.leaves[leaf]], self.given(captured))


class NotFound(Exception):
    """It says what stood in the way."""


def structures_of(jaxpr: Any, count: int) -> list[Structure]:
    """The forms that g has, the most special first. x's leaves are the last `count` inputs."""
    if jaxpr.effects:
        raise NotFound("g has side effects")
    if any(jax.export.is_symbolic_dim(size) for each in jaxpr.invars for size in each.aval.shape):
        raise NotFound("its shapes are symbolic")
    graph, leaves = Graph.of(jaxpr), list(jaxpr.invars[-count:])
    views = _views(graph, leaves)
    if not (products := list(_products(graph, leaves, views))):
        raise NotFound("no entries of x are multiplied by a stored matrix, in x's own dtype")
    largest = max(products, key=lambda each: each.height * each.entries.size)
    coupled = Structure(graph, leaves, [largest], graph, "its terms can't be rearranged")
    try:
        return [_linear_model(graph, leaves, products, views), coupled]
    except NotFound as obstacle:
        _hessian_product(coupled.of_predictions, graph, _predictions(coupled), *leaves)
        return [dataclasses.replace(coupled, obstacle=str(obstacle))]


# Following the entries of x to the products.


class _View(NamedTuple):
    """An array whose entries are those of x with these numbers, perhaps `scaled`."""

    entries: np.ndarray
    scaled: bool = False


def _views(graph: Graph, leaves: list[Variable]) -> dict[Variable, _View]:
    views, start, varying = {}, 0, graph.dependents(leaves)
    for leaf in leaves:
        views[leaf] = _View(start + np.arange(leaf.aval.size).reshape(leaf.aval.shape))
        start += leaf.aval.size
    for each in graph.equations:
        own, result = [_get(views, atom) for atom in each.invars], each.outvars[0]
        if (place := _scaled_operand(each, varying)) is not None:
            if own[place] and own[place].entries.shape == result.aval.shape:
                views[result] = _View(own[place].entries, scaled=True)
        elif own and own[0] and (moved := _moved(each, own[0].entries)) is not None:
            views[result] = _View(moved, own[0].scaled)
    return views


def _scaled_operand(equation: Any, varying: set[Variable]) -> int | None:
    """The place of the operand that the equation multiplies or divides by a constant."""
    places = [k for k, atom in enumerate(equation.invars) if _is_in(varying, atom)]
    allowed = {"mul": ([0], [1]), "div": ([0],)}.get(equation.primitive.name, ())
    return places[0] if places in allowed else None


def _moved(equation: Any, labels: np.ndarray) -> np.ndarray | None:
    """The labels of the result's entries, if the equation only moves or repeats its operand's."""
    given, result = equation.params, equation.outvars[0].aval
    match equation.primitive.name:
        case "convert_element_type" | "copy" if result.dtype == equation.invars[0].aval.dtype:
            return labels
        case "reshape" | "squeeze" as name if name == "squeeze" or given["dimensions"] is None:
            return labels.reshape(result.shape)
        case "transpose":
            return labels.transpose(given["permutation"])
        case "broadcast_in_dim":
            new = _other_axes(result.ndim, given["broadcast_dimensions"])
            return np.broadcast_to(np.expand_dims(labels, new), result.shape)
        case "slice":
            strides = given["strides"] or [1] * labels.ndim
            ends = given["start_indices"], given["limit_indices"]
            return np.asarray(labels[tuple(map(slice, *ends, strides))])
    return None


def _products(
    graph: Graph, leaves: list[Variable], views: dict[Variable, _View]
) -> Iterator[Product]:
    varying = graph.dependents(leaves)
    for each in graph.equations:
        name, places = each.primitive.name, range(len(each.invars))
        if name not in ("dot_general", *_SPARSE_PRODUCTS):
            continue
        sides = [k for k in places if _is_in(varying, each.invars[k])]
        allowed = ([0], [1]) if name == "dot_general" else ([places[-1]],)
        if sides not in allowed or not (view := _get(views, each.invars[sides[0]])):
            continue
        result, summed = each.outvars[0].aval, _summed_axes(each, bool(sides[0]))
        if not (summed and view.entries.size) or any(each.params["dimension_numbers"][1]):
            continue  # Nothing is summed, or each element of a batch has its own matrix.
        entries = _by_rows(view.entries, summed)
        height = result.size // entries.shape[1]
        distinct = np.unique(entries).size == entries.size
        if height > 1 and distinct and result.dtype == leaves[0].aval.dtype:
            yield Product(each, sides[0], entries, view.scaled, height)


def _summed_axes(equation: Any, side: int) -> tuple[int, ...]:
    return tuple(equation.params["dimension_numbers"][0][side])


def _other_axes(rank: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis for axis in range(rank) if axis not in axes)


def _by_rows(operand: Any, summed: tuple[int, ...]) -> Any:
    rows = math.prod(operand.shape[axis] for axis in summed)
    return operand.transpose(*summed, *_other_axes(operand.ndim, summed)).reshape(rows, -1)


def _get(table: dict[Variable, Any], atom: Atom) -> Any:
    return table.get(atom) if isinstance(atom, jex.Var) else None


def _is_in(table: Any, atom: Atom) -> bool:
    return isinstance(atom, jex.Var) and atom in table


# Following the products to F.


class _Sum(NamedTuple):
    """An array that is a constant plus `sign` times the sum of some products and a bias."""

    products: frozenset[int]
    bias: tuple[int, ...] | None
    sign: int
    labels: np.ndarray
    """The number of each entry among the predictions, row by row."""


def _linear_model(
    graph: Graph, leaves: list[Variable], products: list[Product], views: dict[Variable, _View]
) -> Structure:
    if len({(each.height, each.entries.shape[1]) for each in products}) > 1:
        raise NotFound("x is multiplied by matrices of different heights")
    outer, bias = _summed(graph, leaves, products, views)
    entries = [*(each.entries.ravel() for each in products), *([] if bias is None else [bias])]
    if not np.array_equal(np.sort(np.hstack(entries)), np.arange(sum(a.aval.size for a in leaves))):
        raise NotFound("not every entry of x is one coefficient or the bias")
    results = [each.result for each in products]
    loss, *others = _terms(outer.without(results), [results, *([leaf] for leaf in leaves)])
    remainders = {k: term for k, term in enumerate(others) if term}
    assert loss is not None
    found = Structure(graph, leaves, products, loss, None, bias, False, remainders)
    for k in remainders:
        if _block_size(functools.partial(found.remainder, k), graph, leaves[k].aval) != 1:
            raise NotFound("a term without the matrix couples the entries of x")
    if not (block := _block_size(found.of_predictions, graph, _predictions(found))):
        raise NotFound("the loss is not seen to be a sum over rows")
    return dataclasses.replace(found, elementwise=block == 1)


def _predictions(structure: Structure) -> jax.ShapeDtypeStruct:
    first = structure.products[0]
    return jax.ShapeDtypeStruct((first.height, *structure.outputs), first.result.aval.dtype)


def _summed(
    graph: Graph, leaves: list[Variable], products: list[Product], views: dict[Variable, _View]
) -> tuple[Graph, np.ndarray | None]:
    """The program without the bias, and the bias, if g sees only the sum of all those."""
    varying, width = graph.dependents(leaves), products[0].entries.shape[1]
    labels = np.arange(products[0].height * width).reshape(-1, width)
    sums = {
        p.result: _Sum(frozenset([k]), None, 1, p.placed(labels)) for k, p in enumerate(products)
    }
    biases: dict[int, list[int]] = {}

    def added(equation: Any, own: list[Any]) -> _Sum | None:
        signs = 1, -1 if equation.primitive.name == "sub" else 1
        place = 0 if own[0] else 1
        total, other = own[place], equation.invars[1 - place]
        total, sign = total._replace(sign=total.sign * signs[place]), signs[1 - place]
        if total.labels.shape != equation.outvars[0].aval.shape:
            return None
        if not _is_in(varying, other):
            return total
        if more := own[1 - place]:
            aligned = more.sign * sign == total.sign and np.array_equal(more.labels, total.labels)
            repeated = more.products & total.products or (more.bias and total.bias)
            both = {"products": total.products | more.products, "bias": total.bias or more.bias}
            return total._replace(**both) if aligned and not repeated else None
        if not (view := views.get(other)) or view.scaled or total.bias or sign != total.sign:
            return None
        outputs, entries = np.broadcast_arrays(total.labels % width, view.entries)
        bias = np.full(width, -1)
        bias[outputs] = entries
        if not np.array_equal(bias[outputs], entries):
            return None
        biases[id(equation)] = [1 - place]
        return total._replace(bias=tuple(bias))

    seen = set()
    for each in graph.equations:
        if not any(own := [_get(sums, atom) for atom in each.invars]):
            continue
        name, total = each.primitive.name, None
        if name in ("add", "sub"):
            total = added(each, own)
        elif name == "neg":
            total = own[0]._replace(sign=-own[0].sign)
        elif own[0] and (moved := _moved(each, own[0].labels)) is not None:
            total = own[0]._replace(labels=moved)
        if total:
            sums[each.outvars[0]] = total
        else:
            seen |= {total[:2] for total in own if total}
    if len(seen) != 1 or len((only := seen.pop())[0]) < len(products):
        raise NotFound("the products and the bias don't enter through their sum alone")
    return graph.zeroed(biases), None if only[1] is None else np.array(only[1])


def _terms(graph: Graph, groups: list[list[Variable]]) -> list[Graph | None]:
    """For each group of variables, the term that depends on it alone. The first has constants."""
    reached = [graph.dependents(group) for group in groups]
    varying = set().union(*reached)

    def owners(atom: Atom) -> list[int]:
        return [k for k, own in enumerate(reached) if _is_in(own, atom)]

    mixed = [each for each in graph.equations if len(owners(each.outvars[0])) > 1]
    sums = [each for each in mixed if _scaled_operand(each, varying) is None]
    for each in sums:
        floating = jnp.issubdtype(each.outvars[0].aval.dtype, jnp.floating)
        if each.primitive.name not in _LINEAR.split() or not floating:
            raise NotFound("x also enters the loss apart from the product")

    def term(group: int) -> Graph:
        def is_anothers(atom: Atom) -> bool:
            return len(own := owners(atom) or [0]) == 1 and own != [group]

        return graph.zeroed(
            {id(each): [k for k, a in enumerate(each.invars) if is_anothers(a)] for each in sums}
        )

    return [term(k) if k in owners(graph.output) else None for k in range(len(groups))]


# The shape of a Hessian.


def _hessian_product(build: Builder, graph: Graph, *points: Any) -> jex.Jaxpr:
    """The program that multiplies its last input by the Hessian in the first argument."""

    def product(captured: list[jax.Array], x: jax.Array, *others: jax.Array) -> jax.Array:
        function = build(captured)
        gradient = jax.grad(lambda x: function(x, *others[:-1]))
        if len(others) > 1:  # As a solver takes it, for a g that is no linear model.
            return jax.vjp(gradient, x)[1](others[-1])[0]
        return jax.jvp(gradient, (x,), others)[1]

    shapes = [getattr(each, "aval", each) for each in (*points, points[0])]
    try:
        return jax.make_jaxpr(product)([each.aval for each in graph.jaxpr.invars], *shapes).jaxpr
    except (ValueError, NotImplementedError, TypeError):
        raise NotFound("JAX can't take g's second derivative") from None


def _block_size(build: Builder, graph: Graph, point: Any) -> int | None:
    """1 if the Hessian is diagonal, the length of a row if it couples only those, else `None`."""
    product, size = Graph.of(_hessian_product(build, graph, point)), math.prod(point.shape)
    own = np.arange(size, dtype=np.int32).reshape(point.shape)
    # For each entry of an array, the first of the vector's that it depends on, and minus the last.
    spans = {product.jaxpr.invars[-1]: (own, -own)}
    for each in product.equations:
        if any(given := [_get(spans, atom) for atom in each.invars]):
            ends = (_least(each, [span and span[k] for span in given], -k * size) for k in (0, 1))
            spans.update(zip(each.outvars, zip(*ends, strict=True), strict=True))
    first, last = _get(spans, product.output) or (own, -own)
    for block in 1, math.prod(point.shape[1:]):
        start = own // block * block
        if np.all(first >= start) and np.all(-last < start + block):
            return block
    return None


def _least(equation: Any, operands: list[Any], unknown: int) -> list[np.ndarray]:
    """For each entry of each result, the least label among the entries that it is made of."""
    name, given, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    labelled = [(place, labels) for place, labels in enumerate(operands) if labels is not None]
    (place, labels), least = labelled[0], None
    if max(math.prod(each.aval.shape) for each in equation.outvars) > _MAX_LABELS:
        pass
    elif name in (*ELEMENTWISE, "add_any"):
        least = functools.reduce(np.minimum, (labels for _, labels in labelled))
    elif name == "reduce_sum":
        least = labels.min(given["axes"], initial=_NO_LABEL)
    elif name == "dot_general" and len(labelled) == 1:
        summed, batch = (tuple(each[place]) for each in given["dimension_numbers"])
        free = _other_axes(labels.ndim, summed + batch)
        first = len(shape) - len(free) if place else len(batch)
        kept = *range(len(batch)), *range(first, first + len(free))
        least = labels.transpose(batch + free + summed).min(tuple(range(len(kept), labels.ndim)))
        least = np.expand_dims(least, _other_axes(len(shape), kept))
    elif name == "concatenate":
        blanks = (np.broadcast_to(_NO_LABEL, each.aval.shape) for each in equation.invars)
        pairs = zip(operands, blanks, strict=True)
        least = np.concatenate([b if a is None else a for a, b in pairs], given["dimension"])
    elif name == "split":
        return np.split(labels, np.cumsum(given["sizes"])[:-1], given["axis"])
    elif name == "pad" and operands[1] is None and np.min(given["padding_config"]) >= 0:
        least, pairs = np.full(shape, _NO_LABEL), zip(given["padding_config"], shape, strict=True)
        least[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in pairs)] = labels
    elif place == 0:
        least = _moved(equation, labels)
    return [
        np.broadcast_to(unknown if least is None else least, v.aval.shape) for v in equation.outvars
    ]

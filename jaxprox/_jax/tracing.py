"""A user's function as a pytree: what it closes over becomes its leaves."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from jaxprox._jax.layout import copy_to_device, structure_of
from jaxprox._jax.module import Module
from jaxprox._jax.sharding import explicit_mesh, on_traced_mesh
from jaxprox._jax.types import ArrayLike, PyTree
from jaxprox._jax.varying import Axes, manual_axes, per_device, typed_as, varying_axes

# Derivative rules that keep bringing in new ones are followed this far, and then never reused.
_MAX_RULE_DEPTH = 4
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class Traced(Module):
    """`function` at fixed argument shapes.

    The arrays and numbers that the function closes over are lifted out, so that they can be batched
    and differentiated like any argument. It is traced anew each time that one is built, so a
    changed global is seen; equal programs compare equal, so it is not compiled anew.
    """

    static = ("program",)

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        def trace(*examples: PyTree) -> tuple[Any, PyTree]:
            with jax.default_matmul_precision("highest"):
                # A new lambda defeats JAX's trace cache, which is keyed by the function's identity.
                return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)

        closed, result = trace(*examples)
        if axes := _varying(closed.out_avals):
            # Under `shard_map`, each device is to have its own argument, and its own gradient.
            zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), examples)
            closed, result = trace(*typed_as(axes, zeros))
        jaxpr, self.captured = _opened(closed)
        if axes:  # So that some leaf shows it, even if the function only asks for its axis index.
            self.captured.append(typed_as(axes, jnp.int32(0)))
            first = jaxpr.invars[: len(self.captured) - 1]
            inputs = [*first, jex.Var(jax.typeof(self.captured[-1])), *jaxpr.invars[len(first) :]]
            jaxpr = jaxpr.replace(invars=inputs)
        self.program = _Program(jaxpr, result, (structure_of(result), _fingerprint(jaxpr)))

    @property
    def result(self) -> PyTree:
        """The shape and dtype of what the function returns."""
        return self.program.result

    def __call__(self, *args: PyTree) -> PyTree:
        if not _varying(variable.aval for variable in self.program.jaxpr.invars):
            return per_device(Traced._call)(self, *args)
        # Recomputed for a derivative, so that no value leaves it with the types of the inside.
        return per_device(jax.checkpoint(Traced._call))(self, *args)

    def for_each_row(self, axes: tuple[str, ...], *args: jax.Array) -> PyTree:
        """`vmap` of it, over rows that were sharded on these Explicit axes.

        Going back to those axes for one row at a time would have all the rows replicated.
        """
        mesh, count = self.program.mesh, len(self.captured)
        if not (mesh and axes) or len(args[0]) % math.prod(mesh.shape[axis] for axis in axes):
            return jax.vmap(self)(*args)

        def mapped(*values: jax.Array) -> PyTree:
            return jax.vmap(self.replace(captured=list(values[:count])))(*values[count:])

        specs = self._specs[:count] + [jax.P(axes)] * len(args)
        return on_traced_mesh(mapped, mesh, specs)(*self.captured, *args)

    @property
    def _specs(self) -> list[jax.P]:
        types: list[Any] = [variable.aval for variable in self.program.jaxpr.invars]
        return [each.sharding.spec for each in types]

    def concrete_at(self, *args: PyTree) -> PyTree:
        """The result, which even inside `jit` is concrete if all that it depends on is."""
        if self.varies or varying_axes(self):
            return self(*args)
        with jax.ensure_compile_time_eval():
            return self(*args)

    @property
    def varies(self) -> Axes:
        """The axes of a `shard_map` over which the result varies."""
        return _varying(atom.aval for atom in self.program.jaxpr.outvars)

    def _call(self, *args: PyTree) -> PyTree:
        """Evaluate the program on values with the types that it was traced for."""
        jaxpr, values = self.program.jaxpr, jax.tree.leaves((self.captured, args))
        types = [variable.aval for variable in jaxpr.invars]
        if manual_axes():
            values = [typed_as(_varying([t]), a) for a, t in zip(values, types, strict=True)]
        evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
        outputs = on_traced_mesh(evaluate, self.program.mesh, self._specs)(*values)
        return structure_of(self.result).unflatten(typed_as(frozenset(), outputs))


def _varying(types: Iterable[Any]) -> Axes:
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def _opened(closed: Any) -> tuple[jex.Jaxpr, list[ArrayLike]]:
    """The program with its constants and floating literals as first arguments, and their values."""
    variables, values = list(closed.jaxpr.constvars), list(map(_unshared, closed.consts))

    def lifted(atom: Any, primitive: str = "") -> Any:
        aval = atom.aval
        if not isinstance(atom, jex.Literal) or aval.dtype.kind != "f":
            return atom
        if primitive == "pow" and atom.val % 1 == 0:  # XLA turns a known whole power into products.
            return atom
        variables.append(jex.Var(aval.update(weak_type=False)))
        values.append(np.array(atom.val, aval.dtype))
        return variables[-1]

    equations = [
        each.replace(invars=[lifted(atom, each.primitive.name) for atom in each.invars])
        for each in closed.jaxpr.eqns
    ]
    outputs = [lifted(atom) for atom in closed.jaxpr.outvars]
    inputs = [*variables, *closed.jaxpr.invars]
    return closed.jaxpr.replace(
        constvars=[], invars=inputs, eqns=equations, outvars=outputs
    ), values


def _unshared(value: ArrayLike) -> ArrayLike:
    """A copy of a NumPy array, which its owner could change later."""
    return value if isinstance(value, jax.Array) else copy_to_device(np.asarray(value), value.dtype)


class _Program:
    def __init__(self, jaxpr: jex.Jaxpr, result: PyTree, fingerprint: Hashable) -> None:
        self.jaxpr, self.result, self.fingerprint = jaxpr, result, fingerprint
        self._hash = hash(fingerprint)
        self.mesh = explicit_mesh(variable.aval for variable in jaxpr.invars)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint

    def __repr__(self) -> str:
        return f"<traced function {self._hash:x}>"


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target


def _fingerprint(jaxpr: Any, within: tuple[Hashable, ...] = ()) -> Hashable:
    """A value that is equal for two jaxprs only if they, and their derivatives, compute the same.

    `within` holds the functions whose derivative rules this jaxpr came from.
    """
    numbers: dict[jex.Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, jex.Literal):
            return np.asarray(atom.val).tobytes(), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def parameter(value: Any, primitive: str) -> Hashable:
        if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
            if len(getattr(value, "consts", ())) or (primitive == "jit" and not within):
                return _Identity(value)  # JAX caches what `jit` traces, so this is stable.
            return _fingerprint(getattr(value, "jaxpr", value), within)
        if type(value) in (tuple, list):
            return tuple(parameter(item, primitive) for item in value)
        if primitive in _WITH_RULES and (callable(value) or hasattr(value, "call_wrapped")):
            return None  # A rule is wrapped anew at each trace, and known by what it computes.
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return value

    def equation(each: jex.JaxprEqn) -> Hashable:
        parameters = tuple((k, parameter(v, each.primitive.name)) for k, v in each.params.items())
        new_rule = each.primitive.name in _WITH_RULES and parameters not in within
        rule = _rule_fingerprint(jaxpr, each, (*within, parameters)) if new_rule else None
        return each.primitive, tuple(map(name, [*each.invars, *each.outvars])), parameters, rule

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _rule_fingerprint(jaxpr: Any, equation: Any, within: tuple[Hashable, ...]) -> Hashable:
    """What a custom derivative rule computes, with the values that it closes over."""
    inputs, first = [jex.Var(atom.aval) for atom in equation.invars], equation.params["num_consts"]
    call = equation.replace(invars=inputs)
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=[call], outvars=call.outvars)

    def pull_back(*values: jax.Array) -> PyTree:
        def floating_outputs(*varied: jax.Array) -> list[jax.Array]:
            outputs = jax.core.eval_jaxpr(alone, [], *values[:first], *varied)
            return [each for each in outputs if jnp.issubdtype(each.dtype, jnp.inexact)]

        outputs, backward = jax.vjp(floating_outputs, *values[first:])
        return [each for each in backward(outputs) if each.dtype != jax.dtypes.float0]

    if len(within) > _MAX_RULE_DEPTH:
        return object()
    try:
        closed = jax.make_jaxpr(pull_back)(*(each.aval for each in inputs))
        values = tuple(np.asarray(value).tobytes() for value in closed.consts)
    except Exception:  # The user's rule may refuse this use, or close over a traced value.
        return object()
    return values, _fingerprint(closed.jaxpr, within)

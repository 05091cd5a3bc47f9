"""A traced program as one flat list of equations, any part of which can be evaluated."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.extend.core as jex
import jax.numpy as jnp

# JAX's own types for these don't show that an abstract value has a shape.
Variable = Any
Equation = Any
Atom = Any
"""A variable or a literal."""
Values = dict[Variable, Any]

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr with its calls inlined and no equation repeated. Derivative rules stay whole."""

    jaxpr: jex.Jaxpr
    equations: list[Equation]
    output: Atom
    constants: Values
    zeros: frozenset[Variable] = frozenset()

    @classmethod
    def of(cls, jaxpr: jex.Jaxpr) -> Self:
        """For a program with one result."""
        equations: list[Equation] = []
        constants: Values = {}
        seen: dict[Any, list[Variable]] = {}

        def added(equation: Any, inputs: list[Atom]) -> list[Atom]:
            if key := _CALLS.get(equation.primitive.name):
                return inlined(equation.params[key], inputs)
            outputs = [jex.Var(each.aval) for each in equation.outvars]
            try:
                call = equation.primitive, *inputs, *equation.params.items()
                known = seen.setdefault(call, outputs)
            except TypeError:  # A literal can't be hashed, nor can some parameters.
                known = outputs
            if known is outputs:
                equations.append(equation.replace(invars=inputs, outvars=outputs))
            return known

        def inlined(closed: Any, inputs: list[Atom]) -> list[Atom]:
            inner, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
            constants.update(zip(inner.constvars, consts, strict=False))
            names = dict(zip(inner.invars, inputs, strict=True))

            def renamed(atoms: Iterable[Atom]) -> list[Atom]:
                return [names.get(a, a) if isinstance(a, jex.Var) else a for a in atoms]

            for each in inner.eqns:
                names.update(zip(each.outvars, added(each, renamed(each.invars)), strict=True))
            return renamed(inner.outvars)

        (output,) = inlined(jaxpr, list(jaxpr.invars))
        return cls(jaxpr, _needed(equations, [output], ()), output, constants)

    def without(self, inputs: Iterable[Variable]) -> Self:
        """With these as inputs, and so without whatever only served to compute them."""
        return dataclasses.replace(self, equations=_needed(self.equations, [self.output], inputs))

    def zeroed(self, operands: dict[int, list[int]]) -> Self:
        """With zeros for some operands, given by their places in equations, by the `id` of each."""
        zeros = set(self.zeros)

        def changed(equation: Equation) -> Equation:
            inputs = list(equation.invars)
            for place in operands[id(equation)]:
                inputs[place] = jex.Var(inputs[place].aval)
                zeros.add(inputs[place])
            return equation.replace(invars=inputs)

        equations = [changed(each) if id(each) in operands else each for each in self.equations]
        return dataclasses.replace(self, equations=equations, zeros=frozenset(zeros)).without(())

    def dependents(self, sources: Iterable[Variable]) -> set[Variable]:
        """The sources, and every variable that is computed from them."""
        reached = set(sources)
        for each in self.equations:
            if not reached.isdisjoint(variables(each.invars)):
                reached.update(each.outvars)
        return reached

    def evaluate(self, outputs: Sequence[Atom], given: Values) -> list[Any]:
        """The values of some variables, from those of others."""
        equations = _needed(self.equations, outputs, given)
        read = variables([*(a for each in equations for a in each.invars), *outputs])
        zeros = {z: jnp.zeros(z.aval.shape, z.aval.dtype) for z in read if z in self.zeros}
        known = zeros | self.constants | given
        inputs = [each for each in read if each in known]
        part = self.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
        return jax.core.eval_jaxpr(part, [], *(known[each] for each in inputs))

    def function_of(self, inputs: Sequence[Variable], given: Values) -> Callable[..., jax.Array]:
        """The result as a function of `inputs`. What does not depend on them is computed now."""
        graph = self.without(inputs)
        varying = graph.dependents(inputs)
        read = [a for each in graph.equations if each.outvars[0] in varying for a in each.invars]
        fixed = [a for a in variables(read) if a not in varying and a not in self.zeros]
        known = dict(zip(fixed, graph.evaluate(fixed, given), strict=True))

        def function(*values: jax.Array) -> jax.Array:
            return graph.evaluate([self.output], known | dict(zip(inputs, values, strict=True)))[0]

        return function


def variables(atoms: Iterable[Atom]) -> list[Variable]:
    """Each of them once, in order."""
    return list(dict.fromkeys(each for each in atoms if isinstance(each, jex.Var)))


def _needed(
    equations: list[Equation], outputs: Iterable[Atom], known: Iterable[Variable]
) -> list[Equation]:
    known = set(known)
    wanted, kept = set(variables(outputs)) - known, []
    for each in reversed(equations):
        if not wanted.isdisjoint(each.outvars):
            kept.append(each)
            wanted.update(set(variables(each.invars)) - known)
    return kept[::-1]

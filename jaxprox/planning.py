"""Showing what a solve would do."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxprox._core.arguments import Arguments, read_arguments
from jaxprox._core.driver import Options
from jaxprox._core.method import Method
from jaxprox._core.problem import Problem
from jaxprox._core.recasting import Recasting
from jaxprox._core.recognition import Arrangement
from jaxprox._core.run import Instance, solve_one
from jaxprox._core.shared_data import sharing_data
from jaxprox._core.working_set import Selection
from jaxprox._jax.entry import entry_point
from jaxprox._jax.sharding import on_any_mesh
from jaxprox._jax.types import PenaltyTree, PyTree
from jaxprox._jax.xla import is_eager
from jaxprox.losses.base import Loss, Objective
from jaxprox.losses.function import FunctionLoss
from jaxprox.losses.linear import LinearModel
from jaxprox.operators.dense import Dense
from jaxprox.operators.sparse import Sparse
from jaxprox.solve import parametrize
from jaxprox.solvers.active_set import ActiveSet
from jaxprox.solvers.as_published import AsPublished
from jaxprox.solvers.augmented_lagrangian import MethodOfMultipliers
from jaxprox.solvers.base import Solver
from jaxprox.solvers.catalyst import Catalyst
from jaxprox.solvers.constrained_newton import ConstrainedNewton
from jaxprox.solvers.newton_step import NewtonMethod
from jaxprox.solvers.plan import Plan, make_plan
from jaxprox.solvers.polished import PolishedFISTA
from jaxprox.solvers.probed import Probed
from jaxprox.solvers.published_newton import PublishedNewton
from jaxprox.solvers.screened import Screened
from jaxprox.solvers.subspace import SubspaceNewton
from jaxprox.solvers.sweeps import SweptFISTA

_NAMES: dict[type, str] = {
    ConstrainedNewton: "ProxNewton",
    MethodOfMultipliers: "AugmentedLagrangian",
    NewtonMethod: "ProxNewton",
    PublishedNewton: "ProxNewton",
    Screened: "WorkingSet",
    PolishedFISTA: "FISTA with direct solves on the support",
    SubspaceNewton: "FISTA and Newton steps",
    SweptFISTA: "FISTA after coordinate descent",
}
_STORAGE: dict[type, str] = {Dense: "a dense matrix", Sparse: "a sparse matrix"}
# The batch that is described. Any but a very small one runs in the same way.
_BATCH = 100


@dataclasses.dataclass(frozen=True)
class SolvePlan:
    """The result of `plan`. It prints in a few lines, whose wording may change.

    Attributes:
        structure: What was found in g.
        method: The solvers, from the outermost in.
        inner_solver: That of Newton's subproblems, or `None` if there are none.
        working_set: The most rows of x in the working set, or 0 if there is none.
        padding: The shape that X is padded to, or `None`.
        batch: How a CPU runs a `vmap` over λ.
        accelerator: What a GPU or TPU does differently.
    """

    structure: str
    method: str
    inner_solver: str | None
    working_set: int
    padding: tuple[int, int] | None
    batch: str
    accelerator: str

    def __repr__(self) -> str:
        lines = {
            "structure": self.structure,
            "method": self.method,
            "inner solver": self.inner_solver,
            "working set": self.working_set and f"up to {self.working_set} rows of x",
            "padding": self.padding and "X to {} × {}".format(*self.padding),
            "vmap over λ": self.batch,
            "accelerator": self.accelerator,
        }
        return "\n".join(f"{name + ':':14}{text or 'none'}" for name, text in lines.items())


@entry_point
def plan(
    g: Objective,
    h: PenaltyTree = None,
    x0: PyTree = None,
    *,
    args: tuple[PyTree, ...] = (),
    solver: Solver | None = None,
) -> SolvePlan:
    """What `minimize` would do with these arguments. Nothing is compiled or solved.

    The plan depends on the kinds and shapes of g and h, and not on their values.

    >>> g = losses.Logistic(jax.random.normal(jax.random.key(0), (100, 5000)), jnp.arange(100) % 2)
    >>> jp.plan(g, penalties.L1(0.1))
    structure:    Logistic, a convex linear model on a dense matrix of 100 × 5000
    method:       WorkingSet(ProxNewton), with the Hessian as a matrix
    inner solver: ActiveSet
    working set:  up to 128 rows of x
    padding:      none
    vmap over λ:  as a path, with warm starts
    accelerator:  FISTA and Newton steps inside; a vmap over λ is vectorised, with no working set
    """
    eager, found = is_eager(g, h, x0, args, solver), []

    def read() -> None:
        given = read_arguments(g, h, x0, args)
        chosen, recasting = make_plan(given, solver, eager)

        def describe(given: Arguments, standard: Arguments, chosen: Plan) -> None:
            found.append(_described(given, standard, chosen, recasting))

        with jax.ensure_compile_time_eval():  # It is done on the host.
            standard = recasting.applied(given)
        jax.eval_shape(on_any_mesh(describe), given, standard, chosen)

    jax.eval_shape(read)  # Under a trace, nothing runs.
    return found[0]


def _described(
    given: Arguments, standard: Arguments, chosen: Plan, recasting: Recasting
) -> SolvePlan:
    problem = _problem(standard, chosen)
    methods = list(_nested(method := chosen.method(problem)))
    zero = jnp.zeros((), standard.dtype)  # A solver refuses a problem as it is traced.
    solve_one(Instance(problem, method, zero, jnp.int32(0), zero == 0), None, Options())
    name = "(".join(map(_name, methods)) + ")" * (len(methods) - 1)
    if isinstance(newton := methods[-1], NewtonMethod):
        part = Selection.shape_of_subproblem(problem) if _working_set(methods, problem) else problem
        form = (
            "in a block for each output" if newton.hessian.forms_blocks(part) else "by its products"
        )
        name += ", with the Hessian " + ("as a matrix" if newton.has_matrix else form)
        name += " and no backtracking" * (newton.step_rule is None)
    if isinstance(newton, ConstrainedNewton):
        name += ", whose subproblem is a quadratic program"
    size, inner = _working_set(methods, problem), _inner_solver(methods)

    batch, accelerator = _in_a_batch(given if recasting.padding else standard, chosen)
    if isinstance(newton, NewtonMethod) and isinstance(newton.inner, SweptFISTA):
        accelerator = "no coordinate descent; " + accelerator
    if isinstance(newton, NewtonMethod) and isinstance(newton.inner, ActiveSet):
        accelerator = f"{_NAMES[SubspaceNewton]} inside; {accelerator}"
    if isinstance(newton, ConstrainedNewton) and newton.pivots:
        accelerator = "only the interior point method; " + accelerator
    structure = _structure(given, problem, recasting)
    return SolvePlan(structure, name, inner, size, recasting.padding, batch, accelerator)


def _problem(arguments: Arguments, chosen: Plan) -> Problem:
    form = parametrize(arguments, not chosen.solver.needs_user_variables)
    return chosen.reformulated(Problem(form.g, arguments.terms), arguments.dtype)


def _in_a_batch(given: Arguments, chosen: Plan) -> tuple[str, str]:
    """How a `vmap` over λ runs on a CPU and on an accelerator. It is never padded."""
    problem = _problem(given, chosen)
    shared = sharing_data(_BATCH, flags := jax.tree.map(lambda _: False, problem), problem)
    alone, together = (list(_nested(chosen.method(each))) for each in (problem, shared))
    changes = ["no working set"] * (_working_set(alone, problem) > _working_set(together, shared))
    if (inner := _inner_solver(together)) not in (_inner_solver(alone), _NAMES[SubspaceNewton]):
        changes.append(f"{inner} inside")
    accelerator = "a vmap over λ is vectorised" + ", with " * bool(changes) + " and ".join(changes)
    if chosen.runs_as_path(problem):
        in_blocks = " and one check for many" * chosen.runs_in_blocks(problem, _BATCH)
        return "as a path, with warm starts" + in_blocks, accelerator
    fused = chosen.starts_with_one_step(problem) or chosen.runs_in_one_kernel(
        problem, flags, _BATCH
    )
    return "one after another" + ", in one kernel" * fused, accelerator


def _nested(method: Method) -> Iterator[Method]:
    """The method, and each that it runs on a problem of the same kind."""
    if isinstance(method, Probed):
        method = method.method
    yield method
    if isinstance(method, Screened):
        yield from _nested(method.on_set)
    elif isinstance(method, MethodOfMultipliers):
        yield from _nested(method.inner)
    elif isinstance(method, AsPublished | Catalyst):
        yield from _nested(method.solver)


def _name(method: Method) -> str:
    return _NAMES.get(type(method), type(method).__name__)


def _inner_solver(methods: list[Method]) -> str | None:
    if isinstance(last := methods[-1], ConstrainedNewton):
        return "the dual active-set method, or else " * last.pivots + "the interior point method"
    return _name(last.inner) if isinstance(last, NewtonMethod | PublishedNewton) else None


def _working_set(methods: list[Method], problem: Problem) -> int:
    return problem.working_set_size() if any(isinstance(m, Screened) for m in methods) else 0


def _structure(arguments: Arguments, problem: Problem, recasting: Recasting) -> str:
    g, size = arguments.loss, arguments.terms.layout.size
    if recasting.arrangement:
        return f"a function of {size} unknowns, {_found_in(recasting.arrangement)}"
    if isinstance(g, FunctionLoss):
        return f"a function of {size} unknowns, with no structure used: {recasting.obstacle}"
    if not isinstance(g, LinearModel) or type(g).parametrize is Loss.parametrize:
        kind = "a quadratic" if problem.loss.quadratic else "a smooth function"
        return f"{type(g).__name__}, {kind} of {size} unknowns"
    facts = "convex " * g.convex + "quadratic " * g.quadratic + "nonsmooth " * g.has_kink
    storage = _STORAGE.get(type(g.X), "an operator")
    return "{}, a {}linear model on {} of {} × {}".format(
        type(g).__name__, facts, storage, *g.X.shape
    )


def _found_in(arrangement: Arrangement) -> str:
    found = arrangement.structure
    sparse = any(each.is_sparse for each in found.products)
    shape = found.products[0].height, len(arrangement.parts[0])
    matrix = "{} of {} × {}".format(_STORAGE[Sparse if sparse else Dense], *shape)
    if found.obstacle:
        return f"with a product with {matrix}; not a linear model, since {found.obstacle}"
    parts = ["a bias"] * (found.bias is not None) + ["a separable term"] * bool(found.remainders)
    if found.outputs:
        kind = "separate" if found.elementwise else "coupled"
        parts.insert(0, f"{found.outputs[0]} {kind} outputs")
    return f"a linear model on {matrix}" + ", with " * bool(parts) + " and ".join(parts)

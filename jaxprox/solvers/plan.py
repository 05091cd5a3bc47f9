"""Every choice of method. It goes by shapes and capabilities, never by values or earlier calls."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxprox._core.arguments import Arguments
from jaxprox._core.lagrangian import Lagrangian, exact_part, with_all_coupled
from jaxprox._core.method import Method
from jaxprox._core.polyhedral import Polyhedral, is_piecewise_linear
from jaxprox._core.problem import Problem
from jaxprox._core.recasting import Recasting
from jaxprox._core.recognition import arrangement_for
from jaxprox._core.run import Instance
from jaxprox._core.shared_data import fits_in_chunks
from jaxprox._core.shared_hessian import shares_hessian
from jaxprox._core.working_set import Selection
from jaxprox._input.rules import nonnegative
from jaxprox._jax.batching import nominal
from jaxprox._jax.module import Module, Rule, is_traced, rules_within
from jaxprox._jax.sharding import is_sharded
from jaxprox._jax.types import ArrayLike, DType
from jaxprox.losses.base import Parametrization
from jaxprox.losses.function import FunctionLoss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.predictor import LinearPredictor
from jaxprox.losses.smooth import Coordinatewise, Smooth
from jaxprox.losses.unravelled import Unravelled
from jaxprox.operators.base import Operator
from jaxprox.operators.dense import Dense
from jaxprox.operators.tiles import GRAM_LIMIT
from jaxprox.penalties.coupled import Stack
from jaxprox.penalties.polyhedral import has_inequalities, is_polyhedral
from jaxprox.penalties.terms import Terms
from jaxprox.solvers.active_set import ActiveSet
from jaxprox.solvers.augmented_lagrangian import AugmentedLagrangian, MethodOfMultipliers
from jaxprox.solvers.base import Solver, require_solver
from jaxprox.solvers.catalyst import Catalyst, proximal_problem
from jaxprox.solvers.constrained_newton import ConstrainedNewton
from jaxprox.solvers.fista import FISTA
from jaxprox.solvers.inner import InnerSolver
from jaxprox.solvers.newton_step import NewtonMethod
from jaxprox.solvers.polished import PolishedFISTA
from jaxprox.solvers.probed import Probed
from jaxprox.solvers.prox_newton import ProxNewton
from jaxprox.solvers.screened import Screened
from jaxprox.solvers.subspace import SubspaceNewton
from jaxprox.solvers.sweeps import SweptFISTA
from jaxprox.solvers.thresholding import Thresholding
from jaxprox.solvers.with_hessian import WithHessian
from jaxprox.solvers.working_set import WorkingSet
from jaxprox.steps import Armijo

# Entries of data up to which a solve takes about a millisecond, against seconds for compiling it.
_SMALL = 2**17
_LEAST_ROWS, _LEAST_COLUMNS = 128, 32
# Up to this many columns, looking for dependent ones costs about as much as one Newton step.
_MAX_BASIS = 256 + 1
# Quadratic programs are solved with dense matrices. Up to the first number of unknowns, that is
# quick whatever structure it ignores. The others bound a step to about a second.
_SMALL_PROGRAM, _MAX_UNKNOWNS, _MAX_ENTRIES = 256 + 1, GRAM_LIMIT + 1, 2**24
# A pivot costs the square of the number of ranges. Beyond this many, interior points are sooner.
_MAX_PIVOTED = 512
# Entries of a dense copy whose memory is no concern.
_SMALL_COPY = 2**20
# Entries of X from which a pass over it costs as much as a solve on a working set.
_WORTH_A_BLOCK = 2**20
# For fewer, a product saves too few passes to repay compiling it.
_MANY_SOLVES = 8


class Plan(Module):
    """What will run.

    `make_plan` settles what must be known before tracing. The methods here give the rest from the
    flat problem, which exists only under a trace, and which a vectorised batch may change.
    """

    static = ("may_outgrow", "is_default")

    def __init__(self, solver: Solver, may_outgrow: bool, is_default: bool = False) -> None:
        self.solver, self.may_outgrow, self.is_default = solver, may_outgrow, is_default

    def reformulated(self, problem: Problem, dtype: DType) -> Problem:
        """The problem as the method takes it."""
        if self.is_default and _suits_quadratic_programs(problem):
            return Polyhedral(problem, dtype)
        if not (isinstance(self.solver, AugmentedLagrangian) and problem.needs_multipliers):
            return problem
        g, h = problem.predictor, problem.h
        whole = not problem.replace(h=exact_part(h)).working_set_size()
        if g and g.model.has_kink and whole and g.forms_matrix(h.layout.size):
            # A smoothed kink curves on few rows. Only direct solves are quick on such a Hessian.
            problem = problem.replace(h=with_all_coupled(h))
        return Lagrangian(problem, dtype)

    def method(self, problem: Problem) -> Method:
        """The method for a reformulated problem, with every part of it chosen."""
        if isinstance(problem, Polyhedral):
            return ConstrainedNewton(pivots=_may_pivot(problem))
        if not isinstance(problem, Lagrangian):
            method = _screened(self.solver, problem, self.may_outgrow)
            learns = isinstance(method, NewtonMethod | WithHessian) and method.hessian.learns
            return Probed(method) if learns and isinstance(problem.g, Unravelled) else method
        smooth = Problem(problem.loss, problem.h).replace(remainder=problem.remainder)
        return MethodOfMultipliers(_screened(self.solver, smooth, True))

    def by_hand(self, problem: Problem) -> Method:
        """The method for a caller who takes the steps, and may change g between them."""
        return _screened(self.solver, problem, may_outgrow=True)

    def starts_with_one_step(self, problem: Problem) -> bool:
        """Whether the dual active-set method alone is tried first, with no loop around it."""
        return isinstance(problem, Polyhedral) and problem.quadratic and _may_pivot(problem)

    def runs_as_path(self, problem: Problem) -> bool:
        """Whether a CPU solves a batch that differs only in h with warm starts, as a path."""
        large = problem.working_set_size() or has_much_data(problem)
        return self._ends_alike_from_any_start(problem) and bool(large)

    def runs_in_blocks(self, problem: Problem, size: int) -> bool:
        """Whether many solves with this X are checked against all its columns by one product."""
        many = nominal(size) >= _MANY_SOLVES and self._ends_alike_from_any_start(problem)
        if not (many and (g := problem.predictor)):
            return False
        X = getattr(g.model.X, "features", g.model.X)  # Without any column of ones.
        large = type(X) is Dense and X.matrix.size >= _WORTH_A_BLOCK and not is_sharded(g)
        return large and 0 < 2 * problem.working_set_size() <= X.shape[1]

    def runs_in_one_kernel(self, problem: Problem, batched: Problem, size: int) -> bool:
        """Whether a CPU forms one Hessian for a batch, and pivots on it for each element."""
        return self.is_default and shares_hessian(problem, batched, size)

    def _ends_alike_from_any_start(self, problem: Problem) -> bool:
        if not isinstance(solver := self.solver, WorkingSet) or problem.has_multipliers:
            return False
        exact = isinstance(solver.solver, ProxNewton) and solver.solver.hessian.exact
        convex = problem.loss.convex and problem.remainder is None and not problem.h.iterative
        return exact and convex and all(h.exact.fixed_kinks for h in problem.h.penalties)


class Settings(NamedTuple):
    """What may be traced about a run."""

    plan: Plan
    tol: jax.Array
    max_iter: ArrayLike
    smoothing: jax.Array | None = None

    def rules(self) -> list[Rule]:
        tol = Rule("tol must be non-negative.", lambda tol: tol >= 0, (self.tol,))
        smoothing = [] if self.smoothing is None else [nonnegative("smoothing", self.smoothing)]
        return [tol, *smoothing, *rules_within(self.plan)]

    def complete(self) -> "Settings":
        """With steps on all of x, for a caller that can't run the solve again."""
        return self._replace(plan=self.plan.replace(may_outgrow=True))

    def instance(self, problem: Problem, valid: jax.Array) -> Instance:
        return Instance(problem, self.plan.method(problem), self.tol, self.max_iter, valid)


def make_plan(
    arguments: Arguments, solver: Solver | None, eager: bool, watched: bool = False
) -> tuple[Plan, Recasting]:
    """The plan, and the problem that it is for.

    A call that runs at once can see its result, so unless its steps are `watched` it leaves out
    the steps on all of x, and runs again with them if the support outgrows its working set.
    """
    completed = _completed(arguments, solver).bind(arguments.terms.layout, arguments.dtype)
    plan = Plan(completed, watched or not eager, is_default=solver is None)
    if not isinstance(arguments.loss, FunctionLoss):
        return plan, Recasting(_padded_shape(arguments) if solver is None and eager else None)
    if not _takes_exact_newton_steps(completed):
        return plan, Recasting(obstacle="only exact Newton steps would make use of one")
    found = arrangement_for(arguments.loss, arguments.terms)
    return plan, Recasting(obstacle=found) if isinstance(found, str) else Recasting(None, found)


def _takes_exact_newton_steps(solver: Solver) -> bool:
    if isinstance(solver, WorkingSet | AugmentedLagrangian):
        return _takes_exact_newton_steps(solver.solver)
    if not isinstance(solver, ProxNewton) or solver.needs_user_variables:
        return False
    return solver.hessian.exact and (solver.inner is None or solver.inner.solves_exactly)


def has_much_data(problem: Problem | Arguments) -> bool:
    return sum(map(np.size, jax.tree.leaves(problem))) > _SMALL


def changes_basis(form: Parametrization, h: Terms) -> bool:
    """Whether the design is small enough, and h may leave some of its columns unpenalised."""
    if type(form.g) is not LinearPredictor or not isinstance(form.g.model.X, Dense):
        return False
    (n, p), first = form.g.model.X.shape, h.penalties[0]
    may_be_free = first.is_zero or any(map(np.ndim, jax.tree.leaves(first)))
    return 1 < p <= min(n, _MAX_BASIS) and h.piecewise_quadratic and may_be_free


def can_be_polyhedral(problem: Problem) -> bool:
    """Whether it is a smooth g plus ranges, whose matrices are not too large."""
    model = problem.predictor and problem.predictor.model
    kinked = bool(model and model.has_kink)
    if not is_polyhedral(problem.h) or (kinked and not is_piecewise_linear(model)):
        return False
    size, coupled = problem.h.layout.size, [each.coupled for each in problem.h.penalties]
    rows = Stack(coupled, problem.h.layout).images.size + (len(model.y) if model and kinked else 0)
    return size <= _MAX_UNKNOWNS and rows * size <= _MAX_ENTRIES


def _suits_quadratic_programs(problem: Problem) -> bool:
    h, g = problem.h, problem.predictor
    # A quadratic alone may fall without bound, which only this method can prove.
    unchecked = problem.loss.quadratic and not problem.loss.convex
    if not (problem.needs_multipliers or (unchecked and has_inequalities(h))):
        return False
    kinked = bool(g and g.model.has_kink)
    if not can_be_polyhedral(problem) or (g and kinked and not _may_be_copied(g.model.X)):
        return False
    if (size := h.layout.size) <= _SMALL_PROGRAM:
        return True
    # A working set, a sparse design or a structured operator is then worth more than exact steps.
    screened = 0 < problem.replace(h=exact_part(h)).working_set_size() < h.layout.shapes[0][0]
    dense = problem.loss.forms_matrix(size) or unchecked
    return dense and not screened and (kinked or bool(h.multiplier_shapes))


def _may_be_copied(design: Operator) -> bool:
    """As a dense matrix on one device. A large one that is sparse or sharded must stay so."""
    stored = sum(leaf.size for leaf in jax.tree.leaves(design))
    return math.prod(design.shape) <= max(2 * stored, _SMALL_COPY) and not is_sharded(design)


def _may_pivot(problem: Polyhedral) -> bool:
    small = problem.h.layout.size <= _SMALL_PROGRAM and problem.ranges.lower.size <= _MAX_PIVOTED
    return small and problem.has_dual_matrix


def _completed(arguments: Arguments, solver: Solver | None) -> Solver:
    """The default solver, or the one that was named inside whatever it needs around it."""
    kinked, h = arguments.loss.has_kink, arguments.terms
    if solver is None:
        if not any(each.exact.first.prox_jumps for each in h.penalties):
            return AugmentedLagrangian() if kinked or h.iterative else WorkingSet()
        if kinked or h.iterative:
            raise ValueError(
                "L0, Cardinality and Rank need a smooth loss, and no linear constraint."
            )
        return Thresholding()
    if require_solver("solver", solver, outermost=True).published and kinked:
        raise ValueError(
            f"solvers.AsPublished needs a smooth g, and {type(arguments.loss).__name__} has a "
            "kink; leave AsPublished out, or use a smooth loss such as losses.Huber."
        )
    solver = ProxNewton(inner=solver) if solver.solves_exactly else solver
    newton = solver if isinstance(solver, ProxNewton) else None
    if newton and newton.inner and newton.inner.solves_exactly and newton.hessian.exact:
        solver = WorkingSet(solver)
    wrapped = isinstance(solver, AugmentedLagrangian)
    return AugmentedLagrangian(solver) if kinked and not wrapped else solver


def _padded_shape(arguments: Arguments) -> tuple[int, int] | None:
    loss, h = arguments.loss, arguments.terms
    # A user's subclass may hold other data for each row, which nothing here could pad.
    ours = type(loss).__module__.startswith("jaxprox.")
    if not ours or not isinstance(loss, LinearModel) or type(loss.X) is not Dense:
        return None
    if any(not is_traced(a) and getattr(a, "committed", 0) for a in jax.tree.leaves(arguments)):
        return None  # Padding goes through the host, and would lose the devices that were chosen.
    n, p = _standard(loss.X.shape[0], _LEAST_ROWS), loss.X.shape[1]
    if n * p <= _SMALL and h.piecewise_quadratic and not any(map(np.ndim, jax.tree.leaves(h))):
        # A new coefficient must cost nothing at zero, whatever λ does to the bounds.
        bounds = [each.penalty.pieces() for each in h.penalties[0].exact.summands]
        if all(type(own.lower) is type(own.upper) is float for own in bounds if own):
            p = _standard(p, _LEAST_COLUMNS)
    return (n, p) if n * p <= _SMALL else None


def _standard(size: int, least: int) -> int:
    """The next of two sizes in each octave."""
    step = max(least, 2 ** (size - 1).bit_length() // 4)
    return size + -size % step


def _screened(solver: Solver, problem: Problem, may_outgrow: bool) -> Method:
    size = problem.working_set_size()
    if isinstance(solver, AugmentedLagrangian) or (isinstance(solver, WorkingSet) and not size):
        return _screened(solver.solver, problem, may_outgrow)
    if not isinstance(solver, WorkingSet) or solver.needs_user_variables:
        return _unscreened(solver, problem)
    part = Selection.shape_of_subproblem(problem)
    outgrows = may_outgrow and size < problem.h.layout.shapes[0][0]
    on_all = _unscreened(solver, problem.without_matrices()) if outgrows else None
    return Screened(_unscreened(solver, part), on_all)


def _unscreened(solver: Solver, problem: Problem) -> InnerSolver:
    """The solver on all of the problem's x, with each solver inside it chosen too."""
    if isinstance(solver, WorkingSet):
        return _unscreened(solver.solver, problem)
    if isinstance(solver, Catalyst):
        return solver.replace(solver=_unscreened(solver.solver, proximal_problem(problem)))
    if not isinstance(solver, ProxNewton):
        return solver
    matrix, h = solver.hessian.forms_matrix(problem), problem.h
    small = h.layout.size <= GRAM_LIMIT + 1 and not problem.matrix_free
    diagonal = problem.remainder is None or problem.remainder.separable
    chunked = problem.loss.shares_data and fits_in_chunks(problem)
    direct = solver.hessian.exact and diagonal and chunked
    inner: InnerSolver
    if solver.inner is not None and not (direct and solver.inner.solves_exactly):
        model = problem.replace(loss=_Model(matrix), remainder=None)
        inner = (
            FISTA()
            if solver.inner.solves_exactly and not small
            else _unscreened(solver.inner, model)
        )
    elif direct and not h.iterative:
        inner = SubspaceNewton() if h.piecewise_quadratic else PolishedFISTA()
    elif not matrix:
        by_entry = solver.hessian.exact and isinstance(problem.loss, Coordinatewise)
        inner = SweptFISTA() if by_entry and h.separable and diagonal else FISTA()
    elif h.piecewise_quadratic and small:
        inner = ActiveSet()
    else:
        inner = FISTA() if h.iterative else PolishedFISTA()
    # For least squares, the exact model is the problem, so nothing has to guard against its error.
    g = problem.predictor if problem.remainder is None else None
    is_the_problem = (
        g and g.quadratic and g.convex and solver.hessian.exact and inner.solves_exactly
    )
    globalised = not is_the_problem or type(solver.step_rule) is not Armijo
    return NewtonMethod(solver, inner, matrix, globalised)


class _Model(Smooth):
    """Newton's quadratic model, as far as a choice depends on it."""

    quadratic = True

    def __init__(self, has_matrix: bool) -> None:
        self.has_matrix = has_matrix

    def forms_matrix(self, size: int) -> bool:
        return self.has_matrix

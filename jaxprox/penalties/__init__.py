"""Penalties and constraints, which are the h in g(x) + h(x)."""

from jaxprox.penalties.base import Penalty, Separable
from jaxprox.penalties.box import Box, NonNegative
from jaxprox.penalties.calculus import Shifted
from jaxprox.penalties.composed import Composed, LinearConstraint
from jaxprox.penalties.counting import L0, Cardinality
from jaxprox.penalties.custom import Custom
from jaxprox.penalties.groups import GroupLasso, SparseGroupLasso
from jaxprox.penalties.nonconvex import MCP, SCAD, GroupMCP, GroupSCAD, LogSum
from jaxprox.penalties.nuclear import NuclearBall, NuclearNorm, Rank, Semidefinite
from jaxprox.penalties.ordered import SLOPE, Isotonic
from jaxprox.penalties.separable import L1, ElasticNet, Ridge
from jaxprox.penalties.sets import L1Ball, L2Ball, LInf, LInfBall, SecondOrderCone, Simplex
from jaxprox.penalties.structured import OverlappingGroupLasso, TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "SLOPE",
    "Box",
    "Cardinality",
    "Composed",
    "Custom",
    "ElasticNet",
    "GroupLasso",
    "GroupMCP",
    "GroupSCAD",
    "Isotonic",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LinearConstraint",
    "LogSum",
    "NonNegative",
    "NuclearBall",
    "NuclearNorm",
    "OverlappingGroupLasso",
    "Penalty",
    "Rank",
    "Ridge",
    "SecondOrderCone",
    "Semidefinite",
    "Separable",
    "Shifted",
    "Simplex",
    "SparseGroupLasso",
    "TotalVariation",
]

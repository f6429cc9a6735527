"""Convex hulls without facets: membership, projection, lines, extreme points and classification."""

from parsolve.hull.lp import lp_as_membership
from parsolve.hull.results import LastPoint, Membership, NearestPoint
from parsolve.hull.solve import Hull

__all__ = ["Hull", "LastPoint", "Membership", "NearestPoint", "lp_as_membership"]

"""Convex hulls without facets: membership, projection, extreme points and classification."""

from parsolve.hull.lp import lp_as_membership
from parsolve.hull.results import Membership, NearestPoint
from parsolve.hull.solve import Hull

__all__ = ["Hull", "Membership", "NearestPoint", "lp_as_membership"]

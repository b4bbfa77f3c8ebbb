"""Agents' problems: their optimality conditions, curvature and convex approximations."""

"""The thresholds of the search. Moves are in the variables' natural sizes, the `units`."""

MAX_ENTRIES = 1_000_000
"""With more in the conditions that bind, their factors could take longer than the solve did."""

LINEAR_STEP = 0.1
"""Along a line any step would do. This one is far above every tolerance."""
CURVED_STEPS = (1 / 32, 1 / 256)
"""The second serves if the corrector diverges from the first."""
MIN_CURVED_STEP = 1e-3
"""After a shorter step, the error of a multiple root would be lost in rounding."""
MIN_STEP_IF_EXACT = 1e-4
"""A tangent that is exact to rounding is the sharper test, since it has one power less."""
SAME_ERROR = 0.2
"""Errors within this share of each other are the same. A multiple root's grows far faster."""
DIVERGED = 1e-6
"""A corrector that stops at a smaller error has met a multiple root, which a short step hides."""

LINEAR_DAMPING = 3e-7
"""Singular values below this count as zero. Factors without pivoting allow no smaller value."""
CURVED_DAMPING = 1e-4
"""This outweighs the error of a Jacobian that is taken by differences, or at an inexact point."""
MAX_CORRECTIONS = 30
"""With one factorisation, each gains a digit or more after a step of the lengths above."""
CONTRACTION = 0.8
"""A correction that leaves more than this share of the error ends the iteration."""

MOVES = 1e-5
"""A variable moves if its entry in a tangent is this share of the largest. Errors are below it."""
UNBALANCED = 1e-2
"""A row in which the moving terms cancel to no better than this share is not kept by the move."""

MANY_LOOSE_ROWS = 2000
"""With more, the cone's program is dear, so a move that keeps them all at zero is tried first."""
MIN_INWARD = 0.1
"""The least share of a move into the cone, so that curvature does not take a step out of it."""
MAX_GROWTH = 1e3
"""In the cone's linear program, a side's rate is rewarded up to 1 and allowed up to this."""
GROWS = 1e-5
"""A smaller rate may be within the tolerance of HiGHS."""
MAX_NODES = 30
"""Choosing the side that grows in each degenerate pair is combinatorial, and only a courtesy."""
MAX_CONFLICTS = 30
"""With more pairs of which both sides grow, branching would not end, so the faster side is kept."""

MIN_CURVATURE = 1e-6
"""A matrix counts as positive definite if it stays so without this share of its diagonal."""

TIME_SHARE = 0.25
MIN_SECONDS = 0.5
"""The linear programs together, and each factorisation, get that share of the time that the
validation took, and at least this."""
OPERATIONS_PER_SECOND = 2e10
"""A factorisation cannot be stopped, so its time is foretold at this rate."""
SUPERLU_OPERATIONS_PER_SECOND = 2e9
"""The same for the test of definiteness."""

"""The thresholds of the nonlinear methods, method by method, each with its reason.

Unless a reason derives it, a value is a heuristic that was tuned on the benchmarks. A merit is the
norm of the Fischer-Burmeister equations, in units in which their derivatives are of order 1.
"""

# ---- The order of the methods: __init__.py

PATH_FIRST_MIN_PAIRS = 1000
"""From this many pairs, to follow each linearisation's path takes several times as long as one path
for the nonlinear problem."""
PATH_FIRST_MAX_NONLINEAR_SHARE = 0.2
"""Markets on networks have a smaller share of nonlinear rows, and general equilibria far more."""
NEAR_START_MEAN_ERROR = 0.01
"""A start with a smaller mean residual may have the solution's active set. Steps on that set then
take a tenth of the iterations of the path, which makes no use of a start."""
MAX_RESTARTS = 16
RESTART_UNKNOWNS = 4000
"""A restart costs more on a larger problem, which gets 1 + `RESTART_UNKNOWNS` / n of them."""
SUBPROBLEM_TOL_SHARE = 1e-3
SUBPROBLEM_MIN_TOL = 1e-12
"""Backends other than `pc` have no exact finish, so they get a tighter `tol`, short of rounding."""

# ---- Evaluating the function: system.py

DENSE_ORDER = 100
DENSE_SHARE = 0.5
"""A Jacobian is quicker as a dense array up to this order, or from this share of nonzeros on."""
CACHED_VALUES = 12
CACHED_JACOBIANS = 2
"""The line search and the tests for convergence return to points among about so many."""
JACOBIAN_PERTURBATION = 1e-9
"""Infinite or zero derivatives are replaced by those at this relative distance. It is below the
default `tol`, and far above rounding."""
SOLUTION_UNCERTAINTY = 1e-9
"""Newton's method may leave this relative error in a solution."""
POLE_MARGIN = 1e-14
"""At this relative distance from a pole, the distance still has two digits."""
MAX_EDGE_APPROACH = 0.9
"""A move goes at most this share of the way to a point at which the function is undefined."""

# ---- Starts: starts.py

START_LEVELS = (1.0, 0.5, 0.1, 10.0, 1e-2, 1e2, -1.0, 1e-4, 1e3, -1e2, 1e4, 1e6, -1e4, 1e9, 1e-9)
"""These values are tried for the variables of undefined rows, the most ordinary first."""
START_RANDOM_TRIES = 200
START_TRIES_PER_LEVEL = 16
"""Random mixtures of the levels follow, and take in one more level after every so many tries."""
RESTART_SPREAD = 0.3
"""Restart k multiplies each variable by up to exp(±spread · k), so the last spans four decades."""
RESTART_SIGN_PERIOD = 4
"""Only one restart in so many changes signs, since most models' variables are positive."""

# ---- All line searches

SUFFICIENT_DECREASE = 1e-4
"""This is the usual constant of Armijo's rule."""
NEGLIGIBLE_MERIT = 1e-14
"""A smaller merit is rounding, and need not fall."""
PROGRESS_SHARE = 0.9
"""A step is idle unless it cuts the least merit so far to this share."""

# ---- Smoothing Newton: smoothing_newton.py and newton_*.py, where t is the root mean square error

NEWTON_SMOOTHING = 0.02
NEWTON_MAX_SMOOTHING_RISE = 10.0
"""The pairs aim at this share of t², but one bad step may raise their aim only by this factor."""
NEWTON_PROXIMAL = 0.3
NEWTON_MIN_PROXIMAL = 1e-7
"""The proximal weight is this share of t. With less than the minimum, rounding errors would move x
along a set of solutions."""
NEWTON_KEPT_DISTANCE = 0.1
"""A step leaves a variable this share of its distance from a bound, or the share t if less."""
NEWTON_MERIT_DECAY = 0.7
"""Zhang and Hager's line search compares with a mean of the past merits, whose weights decay by
this factor. Unlike their maximum, the mean ends a cycle."""
NEWTON_MAX_HALVINGS = 10
"""A direction that needs more is given up."""
NEWTON_LONG_ENOUGH = 0.125
"""After a shorter step, the next direction is tried too, and the lower merit decides."""
NEWTON_SINGULAR_STEP = 1e4
"""A step of more than this many units, times √t, shows a singular matrix. Near a set of solutions,
such a step is only the rounding error that the matrix has magnified."""
NEWTON_DAMPING = 0.01
"""The damping of any other Levenberg-Marquardt step is this share of t²."""
NEWTON_MAX_DAMPED_STEPS = 60
NEWTON_MAX_LARGE_DAMPED_STEPS = 4
"""A run gets so many Levenberg-Marquardt steps. Above `NEWTON_DENSE_ORDER`, each costs several of
Newton's, and another method is the better use of the time."""
NEWTON_CORRECTION_SHARE = 0.1
NEWTON_MAX_CORRECTIONS = 8
NEWTON_FINAL_ERROR = 5e-15
"""A step or a correction that cuts the error to this share is followed by another correction, which
costs a fifth of a step. That ends after so many, or once the error is only rounding."""
NEWTON_MAX_IDLE_STEPS = 12
NEWTON_MAX_STEPS = 150
"""A run ends after more idle steps in a row, or so many steps in all."""
NEWTON_FINAL_PROGRESS_SHARE = 0.1
NEWTON_FINAL_MAX_IDLE_STEPS = 2
"""Once the check passes, slow progress shows a singular solution, which the proximal term keeps
away. So these stricter limits hand the point on to Josephy-Newton."""
NEWTON_EXTRAPOLATION_ERROR = 1e-3
"""Below this t, a variable that keeps shrinking is probably on its way to a bound."""
NEWTON_REGULARIZATION = 1e-10
"""With it, a matrix whose entries are of order 1 needs no pivoting, and may be singular."""
NEWTON_DENSE_ORDER = 300
"""Up to this order, a dense LU takes less time than a sparse one's analysis."""

# ---- The variables' units: units.py

UNITS_NEGLIGIBLE_EFFECT = 0.01
UNITS_LEAST_EFFECT = 0.1
"""A value that makes up less than the first share of every row says nothing about its size, as a
start of 1 does not where x is in millions. Its unit is what would make up the second share."""
UNITS_PASSES = 5
"""Each pass takes a unit one row further from the variables that are not zero."""
UNITS_RENEWAL_PERIOD = 2
UNITS_RENEWAL_FACTOR = 10.0
"""After every so many idle steps, new units are taken if one differs by more than this factor."""
UNITS_MAX_RENEWALS = 3
"""Units that went on following a diverging run would keep it going."""

# ---- Percentage changes: relative.py

RELATIVE_MIN_SIZE = 1e-3
"""A row's terms may all vanish, so its size is at least this share of what its variables allow."""
RELATIVE_TANGENT_SHARE = 1e-3
"""Once a side falls below this share of the smaller one, its logarithm goes on as a tangent."""
RELATIVE_MAX_SIGNED_SHARE = 0.1
"""A row is no ratio if its signed variables can move it by more than this share of a side."""
RELATIVE_MAX_LOG_STEP = 3.0
"""A variable's distance from its singularity changes by a factor of at most e³ in one step."""
RELATIVE_SHORT_STEP = 1e-5
"""The error after a Newton step of this length is about its square."""

# ---- Josephy-Newton and Levenberg-Marquardt: descent.py

MERIT_MIN_ROW_SIZE = 1e-3
"""A row's unit is at least this share of its value, or a flat row would dominate the merit."""
JOSEPHY_MEMORY = 5
"""The line search compares with the worst of so many recent points, so the merit may rise."""
JOSEPHY_MAX_HALVINGS = 25
"""A linearisation's solution may lie very far away, and a halving costs only one evaluation."""
JOSEPHY_MAX_IDLE_STEPS = 12
JOSEPHY_MAX_STEPS = 200
"""A run ends after more idle steps in a row, or so many steps in all."""
LM_FIRST_FACTOR = 1e-2
LM_MIN_FACTOR = 1e-8
LM_MIN_DAMPING = 1e-20
"""The damping λ is factor · min(‖Φ‖, 1)². It starts light, and stays positive for singular rows."""
LM_FACTOR_RISE = 10.0
LM_FACTOR_FALL = 5.0
"""The factor rises after a failed trial, and falls more slowly after a step, so as not to cycle."""
LM_MAX_TRIALS = 12
"""If so many rises find no descent, the point is a local minimum of the merit."""
LM_MAX_IDLE_STEPS = 15
LM_MAX_STEPS = 300
"""A run ends after more idle steps in a row, or so many steps in all."""

# ---- The nonlinear path: path.py

PATH_MAX_LINEARIZATION_ERROR = 0.5
PATH_MAX_HALVINGS = 12
"""A step is halved, at most so often, until the linearisation predicts each row to within this
share of its terms."""

# ---- Convergence: convergence.py, where steps and errors are shares of the variables' sizes

MIN_SIZE_SHARE = 1e-3
MIN_EXTENT = 1e-3
"""A variable at zero has no size of its own. Each gets this share of the largest entry on top,
which is taken to lie between this extent and 1."""
EXACT_ERROR = 1e-13
"""This backward error is a few hundred roundings, which a further step could hardly improve."""
NEGLIGIBLE_STEP = 1e-9
"""After a step this short, quadratic convergence leaves nothing to gain."""
NOISY_STEP = 1e-6
"""Steps that no longer shrink are noise if they are this short, as with finite differences."""
MULTIPLE_ROOT_STEP = 1e-3
MULTIPLE_ROOT_CONTRACTION = 0.05
"""Rounding hides a root of multiplicity k within 1e-16^(1/k), which is this step for k = 5. The
steps must have shrunk to this share of the first on the way there, as they do not on a tail."""
ERROR_PER_STEP = 10.0
"""At a root of multiplicity k the error is k times Newton's step, and this covers any likely k."""
SHRINKING_SHARE = 0.98
"""A step has stagnated unless it is below this share of the shortest yet."""
NOISY_STAGNANT_STEPS = 2
MAX_STAGNANT_STEPS = 8
"""So many stagnant steps show that rounding has ended the progress, and more than so many that the
iterates are diverging."""
NOISE_LEVELS = (0.0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3)
"""Values below such a share of the largest entry are tried as zeros, the most cautious first."""
SUM_ROUNDING = 2e-15
"""This is the rounding error of a sum, as a share of its terms."""
TAIL_STEPS = 30.0
TAIL_DECAY = 1e-3
"""So many of Newton's steps pass a root of any likely multiplicity. On a tail, they cut the row to
less than this share."""

# ---- Rounding around a multiple root: blur.py

BLUR_SHARES = tuple(1e-9 * 2.0**k for k in range(23))
"""Moves of these shares of x are tried. They span the blurs of roots of multiplicity 2 to 5."""
BLUR_FAINT_SHARE = 1e-6
"""Rounding hides the shortest move only if a row's |J||x| is below this share of its terms."""
BLUR_PREDICTION_ERROR = 0.01
"""Where the terms are unknown, a row without blur follows its derivatives far better than this."""
BLUR_TRACE = 1e-8
"""A derivative that finite differences lose is at most about this share of its row."""
BLUR_LONG_MOVE = 0.1
"""A variable that a blur moves by this share of its size has no digit that can be trusted."""

# ---- Points next to a singularity: poles.py

POLE_APPROACH = 1e-6
"""A value that may not be zero is multiplied by this instead. Its powers then do not overflow."""
POLE_NEAR_DISTANCE = 1e-6
"""Within this relative distance of a pole, a derivative may not last over a solution's error."""
POLE_SLIGHT_ERROR = 1e-6
"""A row that misses by less than this share of its terms needs no derivative to excuse it."""
POLE_SEARCH_GROWTH = 4.0
"""The moves that seek a change of sign grow by this factor, as a long one may leave the domain."""
POLE_ROUNDING = 1e-13
"""A pole this near a bound, relative to the variables in its row, counts as on it."""
POLE_TEST_DISTANCES = (10.0, 1e5)
"""Products are compared at these multiples of the distance from a pole, which is only estimated."""

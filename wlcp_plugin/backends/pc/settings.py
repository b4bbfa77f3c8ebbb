"""The thresholds of `pc`, method by method, each with its reason.

Unless a reason derives it, a value is a heuristic that was tuned on the benchmarks. Errors,
distances and regularisations are in scaled units, in which the matrix's entries and the solution
are of order 1.
"""

# ---- The order of the methods: __init__.py

MAX_DENSE_ORDER = 1000
"""Pivoting fills in any matrix, so it works on a dense tableau of at most this order. Up to it, the
linear program for a certificate is also cheap enough to come before the pivots."""

# ---- The user's start: scaling.py

START_MAX_ERROR_SHARE = 0.3
"""A start is promising if it leaves at most this share of the error that there is without one."""
START_MAX_ROW_ERROR = 10.0
"""No row counts for more in that comparison, or a few huge limits would excuse all the others."""
START_SLACK_WEIGHT = 1e-3
"""The c in the active-set estimate x - c·s. It is small because a large change in the data makes
large slacks, yet a variable that was well off its bound is likely to stay off."""

# ---- Scaling: scaling.py

SCALING_MAX_UNSYMMETRIC_SHARE = 0.1
"""If the patterns of M and M' differ in more than this share, rows and columns scale separately."""
SCALING_NEGLIGIBLE_ENTRY = 1e-9
"""An entry below this share of the largest in its row, and in its column, is no part of that
pattern. Such entries are often left by rounding, and a fit of logarithms would bend to them."""
SCALING_NEGLIGIBLE_SIZE = 1e-10
"""A constant below this share of the largest violation is taken for a rounding error."""
SCALING_REMOTE_SIZE = 1e4
"""A constant above this multiple of the largest violation is taken for a limit that never binds."""
SCALING_INFINITE_WIDTH = 1e15
"""A box this wide stands for no bounds, and says nothing of its variable's size."""
SCALING_MAX_BLOCK_RATIO = 1e3
"""Two blocks, such as prices and quantities, share a unit if their sizes differ by less."""
SCALING_MAX_BLOCK_PASSES = 3
"""Rescaling the two blocks and equilibrating disturb each other, so they alternate a few times."""

# ---- The start of the path: path.py

COLD_REGULARIZATION = 1e-8
"""It lets the start's matrix be factored without pivoting, though equations have no diagonal."""
COLD_TOLERANCE = 1e-4
"""The start is shifted afterwards, so its linear system need not be solved more exactly."""
COLD_SHIFT_FACTOR = 1.5
"""Mehrotra's shift into the interior is this multiple of the worst violation of a bound."""
CAUTIOUS_DOMINANCE = 1e3
"""In a cautious start, each diagonal entry is this multiple of the rest of its row."""
MIN_SHIFT = 1e-4
"""Any start lies at least this far inside, since steps from nearer the bounds are blocked."""
MAX_SHIFT_RATIO = 3.0
"""A distance is at least the shift over this, which is what that shift leaves the worst bound."""
MAX_SHIFT_IN_BOX = 0.25
"""A nonlinear problem's x moves inside too, by at most this share of a box, to stay within it."""
MAX_START_DISTANCE_RATIO = 10.0
"""A bound that is further away than this multiple of the start's move gets a smaller multiplier,
or its product would dwarf the others."""
MAX_START_SLACK = 1e3
"""A larger slack, as of a limit written as 1e20, would distort the starting point."""
MIN_START_SHRINKAGE = 1e-6
"""A distance that is shrunk further is lost in the rounding of x, unless x moves there too."""

# ---- One step along the path: path.py

PATH_MAX_REGULARIZATION = 1e-10
PATH_MIN_REGULARIZATION = 1e-16
"""The range of the static regularisation, which iterative refinement removes."""
PATH_SOLVE_ACCURACY = 0.01
"""Newton's system is solved to this share of the linear error that the step is to remove."""
PATH_ERROR_PER_GAP = 1e-3
PATH_MIN_ERROR = 1e-13
"""Once that error has vanished, this share of the gap stands in for it, down to rounding."""
PATH_SHORT_STEP = 0.1
"""A shorter predictor says little about the second-order term, and a shorter corrector is blocked
by a product far below its target."""
PATH_PRODUCT_RANGE = 10.0
"""Gondzio's corrections bring each product within this factor of its target. A blocked step asks no
product to rise by more."""
PATH_MAX_CORRECTIONS = 2
"""Gondzio's corrections cost one solve each."""
PATH_LONG_STEP = 0.8
"""A step this long has too little to gain from a correction."""
PATH_TRIAL_FACTOR = 1.5
PATH_TRIAL_INCREMENT = 0.2
"""A correction aims at the step length factor · step + increment, which it can hope to reach."""
PATH_MIN_CORRECTION_GAIN = 1.05
"""A correction that lengthens the step by a smaller factor is dropped."""
PATH_MIN_MARGIN = 1e-4
PATH_MAX_MARGIN = 0.01
"""A full step stops short of the boundary by the centring parameter, within this range."""
PATH_SHORT_STEP_MARGIN = 0.1
"""A blocked step stops up to this much earlier, so that the next one has room."""
PATH_MIN_INFEASIBILITY = 0.1
"""A step keeps the infeasibility above this multiple of the relative gap that it aims at. Below it,
only the gap is left to close."""
PATH_MAX_KEPT_INFEASIBILITY = 0.9
"""Whatever the gap does, a full step keeps at most this share of the infeasibility."""
PATH_SUFFICIENT_DECREASE = 0.01
PATH_MAX_HALVINGS = 5
"""Armijo's rule on the gap, once only that is left to close. Steps that let it grow can cycle."""
HOMOGENEOUS_MIN_REPAIR = 0.1
"""The homogeneous model cuts infeasibility and gap alike, but the former by at least this share."""

# ---- Progress along the path: interior_point.py

BLOCKED_STEP = 0.3
BLOCKED_STEP_COUNT = 2
"""So many shorter steps in a row, short of feasibility, show a start too near the bounds."""
WIDENING = 10.0
MAX_WIDENINGS = 2
"""A blocked path with weights restarts, at most so often, this many times as far from the bounds as
its direction was long. That recovers from a scaling that misjudged the solution's size."""
HOMOGENEOUS_MAX_SIZE = 1e20
"""Beyond this size of x, q is lost in the rounding of Mx. A monotone problem has shown its solution
or certificate by then. On any other, the homogeneous model's gap would go on falling in vain."""
STALLED_STEP = 1e-4
STALLED_STEP_COUNT = 4
"""So many shorter steps in a row show that the path is lost."""
MAX_IDLE_STEPS = 20
"""The path is also lost after more steps in which neither the gap nor the infeasibility halves."""
MIN_RELATIVE_GAP = 1e-45
"""Below this, even the sides of a degenerate pair, which fall as the gap's root, are rounding."""
NEGLIGIBLE_INFEASIBILITY = 1e-12
"""The iterate counts as feasible below this share of the start's infeasibility."""
DRIFT_RETURN_GAP = 1e-8
"""A path that has drifted too far along a ray of solutions goes back to this relative gap, where
its infeasibility is small, but still well above rounding."""
DRIFT_SHRINKAGE = 1e-3
"""It then holds its infeasibility until the gap, and with it each ray, has shrunk to this share."""
DIVERGING_MOVE = 1e7
DIVERGING_GROWTH = 100.0
"""A move this long may be along a certificate. If it is not, one must be so many times longer."""

# ---- The exact finish: interior_point.py and active_set.py

FINISH_FIRST_ERROR = 1e-3
FINISH_RETRY_SHARE = 1e-2
"""The finish is first tried at this error. After a failure, the error must fall to this share."""
FINISH_SETTLED_CHANGES = 2
FINISH_SETTLED_SHARE = 0.01
"""The guess has settled if a step changes at most so many pairs, plus this share of them all."""
FINISH_MAX_STEPS = 30
"""This is a safeguard: lack of progress usually ends the steps sooner."""
FINISH_LAST_IDLE_STEPS = 2
"""Once the path is lost there is nothing to return to, so the finish may idle for a few steps."""
FINISH_WRONG_SIGN_DECREASE = 0.7
FINISH_ERROR_DECREASE = 0.1
"""A step makes progress if it cuts the wrong signs, or else the error, to such a share."""
FINISH_FIRST_REGULARIZATION = 1e-7
"""Without pivoting, a matrix with zeros all along its diagonal needs more than √eps."""
FINISH_REGULARIZATION_DECREASE = 1e-4
FINISH_MIN_REGULARIZATION = 1e-19
"""The regularisation falls by this factor in each step whose guess holds, at most three times."""
FINISH_HARMLESS_REGULARIZATION = 1e-13
"""A step that a larger regularisation held back does not count as idle."""
FINISH_NEARLY_EXACT = 1e-11
"""This error is accepted if further steps cannot bring it down to rounding."""
FINISH_NOISE_ERROR = 1e-9
"""A smaller error is noise, and no longer that of a linearised product."""
FINISH_NOISE_FACTOR = 1e4
FINISH_MIN_NOISE = 1e-12
"""Values up to this multiple of such an error, or this floor, are tried at zero or on a bound."""
FINISH_SOLVE_TOLERANCE = 1e-15
FINISH_WEIGHTED_SOLVE_TOLERANCE = 1e-16
"""The relative residual of each solve stays well below `ROUNDING`. With weights it is smaller, as
no second solve follows."""
FINISH_MAX_APPROACH = 0.99
"""A weighted variable moves at most this share of the way to its bound, which it must not reach."""

SMALL_ROW_MIN_EXCESS = 10.0
"""Unless the errors are this much larger in the user's units, the small rows are not at fault."""
SMALL_ROW_MAX_STEPS = 8
"""Each step settles one near tie. Where there are more, the path is the cheaper way."""
SMALL_ROW_TIE_REGULARIZATION = 1e-10
"""It is small enough for a near tie to move x to a bound, and too large for rounding to do so."""
SMALL_ROW_MIN_REGULARIZATION = 1e-18
"""Where a row's terms all vanish, this still keeps the step along a singular direction finite."""

# ---- Dense and small problems: dense.py

DENSE_SMALL_ORDER = 300
"""Up to this order, a dense step costs less than the scaling and analysis of a sparse matrix."""
DENSE_EXACT_START_ERROR = 1e-11
"""A start with an error above this share of its size is not worth testing row by row."""
DENSE_REGULARIZATION = 1e-12
"""It is relative to each row's largest entry, and lets a singular block be factored."""
DENSE_SINGULAR_PIVOT = 1e-9
DENSE_SINGULAR_SOLVES = 4
"""A smaller relative pivot shows a singular block. That gets the first regularisation of the exact
finish instead, which takes so many solves to remove."""
DENSE_MAX_IDLE_STEPS = 2
DENSE_MAX_STEPS = 12
"""The method ends at so many steps that cut too few wrong signs, or at so many in all."""
SPLITTING_MIN_DIAGONAL_SHARE = 0.25
"""A sparse matrix with fewer positive diagonal entries is nearly that of a linear program, on which
splitting converges too slowly to find the active set."""
SPLITTING_RELAXATION = 1.6
"""It must lie in (0, 2), and over-relaxation is the faster."""
SPLITTING_MIN_SWEEPS = 16
SPLITTING_MAX_SWEEPS = 40
SPLITTING_UNKNOWNS_PER_SWEEP = 20
"""A larger problem gets more sweeps, since they are cheaper beside a factorisation."""
SPLITTING_SMALL_ORDER = 60
"""Up to this order, a call into NumPy costs more than the arithmetic in it."""

# ---- When a solution is doubted: workspace.py
# The growth of a point is the largest ratio of a row's terms to 1 + |q|. A large one may be
# divergence, so an accepted point may still prompt a search for a certificate.

QUICK_LP_ORDER = 100
"""Up to this many unknowns, the linear program for a certificate is cheap."""
QUICK_LP_GROWTH = 1e4
QUICK_LP_ERROR = 1e-13
"""Such a problem gets the linear program if a point's growth or its error is larger."""
RAY_SEARCH_GROWTH = 1e7
"""Above this growth, a certificate is sought along the point itself, at a few factorisations."""
LP_GROWTH = 1e10
"""Above this growth, a problem of any size gets the linear program."""

# ---- Certificates: infeasibility.py

CERTIFICATE_RADIUS = 100.0
"""A candidate is worth projecting only if it rules out all solutions up to this size."""
CERTIFICATE_LARGE_ORDER = 1000
CERTIFICATE_LARGE_RADIUS = 1e7
"""A false alarm costs several factorisations, so a larger problem needs stronger evidence."""
CERTIFICATE_NOISE_LEVELS = (1e-10, 1e-4)
"""Multipliers below such a share of the largest become zero. The cautious level comes first."""
CERTIFICATE_SUM_NOISE = 100.0
"""An entry of M'y gathers many errors, so it is noise up to this multiple of that level."""
CERTIFICATE_MAX_PROJECTIONS = 4
"""A projection may spoil signs or other entries of M'y, which the next one mends."""
CERTIFICATE_CANCELLED_SHARE = 1e-6
"""A multiplier that a projection cuts to this share of itself is zero but for rounding."""
LP_TOLERANCE = 1e-10
"""This is the tightest that HiGHS takes, and a certificate must hold to rounding."""
LP_MIN_SECONDS = 1e-3
LP_MAX_SECONDS = 60.0
"""HiGHS gets a positive time limit, and can wander for minutes on a nearly infeasible problem."""

# ---- Sifting: sifting.py

SIFTING_MIN_ORDER = 20_000
"""A smaller problem is solved whole in less time."""
SIFTING_MAX_ROWS = 6
"""A variable in more rows is no candidate."""
SIFTING_MIN_SHARE = 0.9
"""Sifting pays if this share of the variables are candidates, and of their entries are in hubs."""
SIFTING_MIN_CANDIDATES_PER_HUB = 25
"""With fewer, a few rounds cost as much as the whole problem."""
SIFTING_PICKS_PER_HUB = 3.5
"""This is the size of a working set, of which a basic solution needs at most one for each hub."""
SIFTING_MAX_WORKING_SHARE = 0.5
"""A larger working set saves too little."""
SIFTING_MAX_START_SHARE = 0.25
"""A start with more of the candidates off their bounds does not single out a working set."""
SIFTING_MAX_ENTERING_SHARE = 0.3
"""If the candidates with negative slacks are fewer than this share of the set, they all enter."""
SIFTING_TIE_BREAK = 1e-7
"""Scores get this much noise, or every hub would pick the same few of its tied neighbours."""
SIFTING_MAX_ROUNDS = 8
SIFTING_MAX_ITERATIONS = 80
"""After so many rounds, or iterations in one round, the whole problem is solved instead."""
SIFTING_ROUGH_RESIDUAL = 0.1
SIFTING_ROUGH_GAP = 1e-3
"""The first round only has to estimate prices, so it ends at this residual and relative gap."""

# ---- Matrices outside the P*(κ) class: nonmonotone.py and pivoting.py

QR_MIN_PIVOT = 1e-9
"""In a rank-revealing QR, a pivot below this share of the first counts as zero."""
LEMKE_MIN_PIVOT = 1e-9
"""A pivot below this share of its column's largest entry is taken for a rounded zero."""
LEMKE_PERTURBATION = 1e-7
"""A random perturbation of q of this size breaks the ties that could make the pivots cycle."""
LEMKE_BASE_PIVOTS = 100
LEMKE_PIVOTS_PER_ROW = 20
"""A path can be exponentially long, so it ends after base + per_row · n pivots."""
LEMKE_MAX_LABELS = 60
"""Lemke-Howson paths vary widely in length with their label, so many short ones are tried."""
GAME_MAX_PIVOTS = 30
GAME_LABEL_SHARE = 0.4
"""A bimatrix game is pivoted before all else, from this share of its labels, for so many pivots
each. With independent payoffs, about one path in three is that short, whatever the game's size."""
GAME_MIN_CORRELATION = -0.5
"""Payoffs that are more opposed give large supports and long paths, and suit the interior path."""
MULTISTART_BATCH = 8
MULTISTART_STEPS = 40
"""A round takes so many starts together, which share each call into NumPy, for so many steps."""
MULTISTART_POSITIVE_SHARE = 0.6
"""Only this share of a start's entries are positive, so that the starts differ in active set."""
MULTISTART_MAX_ROUNDS = 12
MULTISTART_MAX_WORK = 300**3
"""A round costs about n³, and all of them together at most this."""
MULTISTART_SMOOTHING = 0.01
MULTISTART_DAMPING = 1e-3
"""μ and the damping are these multiples of the squared error, so both vanish at a solution."""
MULTISTART_MIN_DAMPING = 1e-12
"""It keeps the normal equations regular."""
MULTISTART_TOLERANCE = 1e-7
"""At this natural residual, the exact finish takes over."""

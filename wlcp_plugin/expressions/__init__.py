"""Expressions as data: affine rows, a tape of nonlinear operations, and their derivatives.

A *tape* is a computational graph, as in algorithmic differentiation. Its nodes are elementary
operations, such as a product or a logarithm. The *extended point* is x followed by the value of
each operation. Every argument of an operation, and every expression of a model, is affine in the
extended point. For example, 3·log(x₀ + 2·x₁) − x₀ is

    the operation  t₀ = log(x₀ + 2·x₁)    and the affine row  3·t₀ − x₀.

Sums and multiples are therefore sparse matrices, and a linear model has an empty tape.

    affine         `Affine`: rows of the form matrix @ x + constant
    operations     `OPERATIONS`: one record for each kind of operation
    tape           `Tape`: values and Jacobians at a point
    graph          `Graph`: a tape without its numbers, and the order of evaluation
    chain_rule     the plan of forward-mode differentiation
    derivatives    symbolic partials and Hessians
    entries        their entries in a fixed pattern, for an NLP solver
    lagrangians    the symbolic gradients of agents' Lagrangians
    recording      the arithmetic of a symbolic derivation, to be repeated on other numbers
    singularities  poles, roots and kinks, where a tape has no derivative
    saturation     which derivatives floating point has spoilt
    patterns       products, squares and logarithms, which a reduction can treat exactly
    quadratics     quadratic rows, multiplied out or factorised
    convexity      terms that are convex by their form
    sharing        substitution of shared sums, and merging of equal operations
    copies         all agents' deviations on one tape
    sparse         planned and factored sparse products

To add an operation, add one record to `OPERATIONS`, under the name of Pyomo's node. If Pyomo
had an error function, it would be:

    "erf": _smooth(erf, lambda f, a: 2 / math.sqrt(math.pi) * np.exp(-(a**2)), limit=1.0),

The formula is the derivative, in terms of the value f and the argument a. It is run on arrays for
the Jacobian, and on `derivatives.Terms` for the symbolic derivative. See `Operation` for the rest.
`validate` differentiates by itself, so `validation.graph` must learn it too.
"""

"""The reductions that take a `Model` to a WLCP or an MCP. None of them solves anything.

A reduction that keeps the variables is a function from one `Model` to another: `products`, `fixed`,
`redundancy` and `boxes`. One that changes them is a class whose `apply` and `invert` map a point
each way: `agents.game`, `square`, `substitution`, `kkt` and `mpec`.

`classification` decides the model's kind, and applies the reductions that every attempt shares. The
rest end in a *form*, which holds a backend's `problem`: `LinearForm`, `NonlinearForm` or `KKT`.
`forms` builds one of the first two, or refills an earlier one.
A leader's problem ends in an `MPEC` instead, and `leader` counts its choices.

`product_rows` finds the constraints that mean pairs, by the proofs of `signs` and `strong_duality`.
The latter looks up the linear rows in `slacks`.
`formulation` holds the result of the classification. `numeraire` tests what Walras's law implies,
and `other_numeraire` normalises a game's prices by another one.
"""

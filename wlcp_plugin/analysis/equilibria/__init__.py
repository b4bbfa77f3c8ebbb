"""Several equilibria: a list of them, and the range of an output over them all.

`listing` and `ranges` are the two entries. `linear` solves a linear model once, and if it is
monotone describes all its solutions as a `polyhedron`. Any other linear model is written as an
`extended` LCP, whose `enumeration` works on a simplex `tableau`, and gives faces that join into
`components`. A nonlinear model gets a `search` from many `starts`, and the tests for `continua`.
Every point passes the checks in `solver`. `functions` holds the outputs that `ranges` takes.
"""

"""What if? Scenarios, sensitivities and the table of a solution, for a `Model` of any framework.

`scenarios` solves at one set of inputs after another, and `table` says how each condition stands.
`sensitivity` linearises a solution's conditions with `perturbation` and `kinks`. `linearization`
scales and factors them, `moves` solves them in forward or reverse mode, and `derivatives` decides
which derivatives exist. `equilibria` finds the other solutions.
"""

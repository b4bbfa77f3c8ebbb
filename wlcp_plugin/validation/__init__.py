"""`validate`: check an answer a second time, and compare it with those of other people's solvers.

`subjects` read each kind of problem, `check` judges a point, and `peers` are the other solvers.
`worker` runs what could overrun the time limit, `verdicts` weighs the evidence, `report` prints it.
"""

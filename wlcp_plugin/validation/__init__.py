"""`validate`: compare an answer with those of other people's solvers.

A `Subject` reads answers, judges them and offers peers; there is one for WLCPs, one
for markets and one for models. `check` judges a point, by `measures` and `optimality`. `worker`
runs a peer under a time limit, `verdicts` compares the outcomes and `report` prints them.
"""

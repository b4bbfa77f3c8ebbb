"""Read a Pyomo model into a `Model`. Nothing here changes the user's model, or solves anything.

`model` directs the reading. `components` finds the active components, and `pairs`, `constraints`
and `variables` each read one kind. They turn expressions into rows through the `Reader` in
`expressions`: `walk` lists the terms, and asks `constants` what is constant. `varying` records
which numbers follow a Param, and `refill` puts their new values into the same `Model`.
"""

"""Fisher markets.

`reading` turns the user's tables into `MarketData`, and `labels` turns answers back into tables.
`rounds` solves the part of the market that seems to matter as a WLCP (`linear`, `leontief`), and
enlarges that part until the answer passes `check` on the whole market. For `ces`, the rounds move
the elasticity instead.
"""

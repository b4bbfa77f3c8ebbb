"""The reductions that take a `Model` to a WLCP or an MCP. None of them solves anything.

A reduction that keeps the variables is a function from one `Model` to another: `products`, `fixed`,
`redundancy`, `boxes` and `convex`. One that changes them is a `Reduction`, whose `apply` and
`invert` map a point each way: `agents.game`, `square`, `substitution` and `kkt`.

`Formulation` applies those that every attempt at a model shares. The rest end in a *form*, which
holds the `problem` for a backend: `LinearForm`, `NonlinearForm` or `KKT`.
"""

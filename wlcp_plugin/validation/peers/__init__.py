"""Other people's solvers, each given the problem in the form that suits it."""

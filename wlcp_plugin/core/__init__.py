"""The problem, its options and result, and the checks that judge an answer."""

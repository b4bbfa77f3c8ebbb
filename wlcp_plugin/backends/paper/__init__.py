"""The published backends, `pc_short_step` and `full_newton`, and what they share.

Section, equation and theorem numbers refer to L. Zhang, X. Chi, S. Zhang and Y. Yang,
"A predictor-corrector interior-point algorithm for P*(κ)-weighted linear complementarity
problems", AIMS Mathematics, 2023.
"""

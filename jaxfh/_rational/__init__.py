"""The paper: Floater–Hormann rational interpolation with Mason's end correction.

| in the paper                         | here                                         |
|--------------------------------------|----------------------------------------------|
| the blends, equations 1, 2 and 8–10  | `jaxfh.reference`, which tests all the rest  |
| ω, ξ, and ζ and η, equations 12, 13  | `weights.omega`, `weights.zeta_xi_eta`       |
| the quotient, equations 5 and 14     | `quotient.terms`, `quotient.value`           |
| its basis, equations 7 and 15        | `quotient.basis`, `quotient.amplification`   |

The other files are our additions. `kernels/` holds faster copies of those formulas.
"""

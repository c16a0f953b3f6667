"""Nonlinear control problems on a slab, each drawn from a seed and judged by SciPy on the independent solver.

| Module | Its job |
|---|---|
| `slab` | a problem as a value, and its case for hpcocp |
| `draw` | the problem of a seed |
| `replay` | its objective and limits, with no code of hpcocp |
| `search` | its optima, by SLSQP |
| `judge` | what to make of hpcocp's result |
"""

"""Trials that hold hpcocp against the independent solver. `tests/compare.py` runs them.

| Modules | Their job |
|---|---|
| `draw`, `trial` | a seed to a problem, with the grids and probes that hpcocp gets |
| `formulas`, `meshes`, `cases` | that problem as a case, in one of the many ways to write it |
| `judge` | what it means that hpcocp is wrong |
"""

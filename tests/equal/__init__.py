"""Equal cases give equal results. `tests/equalities.py` tries that over the features of `tests/features.py`.

| Modules | Their job |
|---|---|
| `twins` | what a pair of equal cases is, and how their results are compared |
| `wording`, `geometry` | the ways to write a case anew: in other words, or on another body |
"""

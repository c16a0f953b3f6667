"""An independent solver of heat problems in one dimension.

It shares no code with hpcocp, and follows its manual alone:

    wall = Layer(0.1, Material(capacity=2e6, conductivity=1.5), initial=20)
    problem = Problem((wall,), end=3600, left=Face(flux=lambda t: 2 * t))
    solve(problem, times=[1800, 3600]).temperature(x=0)

| Modules | Their job |
|---|---|
| `problem`, `signals`, `laws` | a problem as a value, with its data in time and in temperature |
| `enthalpy`, `volumes`, `feedback` | its finite volumes |
| `solver`, `stress` | its solution |
| `variants` | its solution on given grids, beside those of slightly other data |
"""

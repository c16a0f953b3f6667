"""One reduced-order model for all scenarios of a linear case."""

"""Makes the tables of docs/performance.md: ./run python benchmarks/speed.py [TABLE...]"""

from accuracy_tables import adaptive, automatic_steps, estimate, hard_cases
from calibration_tables import calibration, long_log
from cost_tables import gradients, plate, reading, restart, steps
from family import family
from measure import main
from mesh_tables import cuts, parallel_reading
from nonlinear_tables import calculix, enclosure
from peer_tables import dolfin
from scale_tables import large, many_ranks, memory, two_ranks
from suite import suite
from uncertain_tables import uncertain_linear, uncertain_memory, uncertain_platen, uncertain_ranks, uncertain_script

AGAINST_PEERS = [suite, family, dolfin, calculix, calibration]
COSTS = [gradients, enclosure, long_log, reading, parallel_reading]
ACCURACY = [estimate, automatic_steps, adaptive]
UNCERTAIN = [uncertain_linear, uncertain_script, uncertain_platen, uncertain_ranks, uncertain_memory]
SCALING = [memory, two_ranks, large, many_ranks]

if __name__ == "__main__":
    published = AGAINST_PEERS + COSTS + ACCURACY + UNCERTAIN + SCALING
    main("performance.md", published, [plate, steps, restart, cuts, hard_cases])

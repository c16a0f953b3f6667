"""Makes the tables of docs/performance.md: ./run python benchmarks/speed.py [TABLE...]"""

from cost_tables import concrete, reading, restart, steps
from measure import main
from peer_tables import heaters

if __name__ == "__main__":
    main("performance.md", [heaters, steps, concrete, restart, reading])

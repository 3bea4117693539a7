"""Log the two heaters and two sensors of the `tclab` package's simulated board.

pip install tclab && python examples/heater_board.py heaters.csv
"""

import csv
import random
import sys

from tclab import TCLabModel

PERIOD = 3  # seconds

random.seed(0)  # the board's sensor noise comes from this module too
board = TCLabModel(synced=False)
with open(sys.argv[1], "w", newline="") as file:
    log = csv.writer(file)
    log.writerow(["time (s)", "T1", "T2", "Q1", "Q2"])
    for sample in range(1200):
        board.update(PERIOD * sample)
        if sample % 20 == 0:
            power = [random.uniform(0, 100), random.uniform(0, 100)]
        log.writerow([PERIOD * sample, board.T1, board.T2, board.Q1(power[0]), board.Q2(power[1])])

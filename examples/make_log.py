"""Make motor_log.csv: a DC motor that holds a load on a spring, logged at 100 Hz with 1 % noise."""

import sys
from pathlib import Path

import numpy as np
from scipy.signal import cont2discrete

# States: angle (rad), speed (rad/s), current (A). Input: voltage (V).
A = np.array([[0.0, 1.0, 0.0], [-4.0, -1.0, 8.0], [0.0, -0.5, -5.0]])
B = np.array([[0.0], [0.0], [5.0]])
STEP, ROWS = 0.01, 3000

generator = np.random.default_rng(0)
transition, gain, *_ = cont2discrete((A, B, np.eye(3), 0), STEP)
inputs = generator.uniform(-1, 1, (ROWS // 15, 1)).repeat(15, axis=0).round(3)
states = np.zeros((ROWS, 3))
for k in range(ROWS - 1):
    states[k + 1] = transition @ states[k] + gain @ inputs[k]
states += 0.01 * states.std(0) * generator.normal(size=states.shape)

path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("motor_log.csv")
table = np.column_stack([STEP * np.arange(ROWS), states, inputs])
np.savetxt(path, table, fmt="%.5g", delimiter=",", header="t,x1,x2,x3,u1", comments="")
print(f"wrote {path}")

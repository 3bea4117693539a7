method: auto
seed: 0
window: null
duration: null
period: null
verdict_duration: null
initial_state: null
engine: auto
device: cpu
dtype: float64
threads: null
figures: false
resume: null
networks:
  critic: null
  actor: null
  _target_: sirl_torch.make_networks
  preset: mlp
  hidden: [3]
  quadratic: false
solver: {method: rk4, steps: null, rtol: 1.0e-08, atol: 1.0e-10}
episodes: {length: null, parallel: 1, bound: null, fallback: null}
batch: {seeds: null, rates: null, amplitudes: null}
fit: {rounds: 1, episodes: 100, continuation: true, crease: null, instruments: null}
policy_iteration: {initial_gain: null, iterations: 30}
data: {path: null, time: null, states: null, outputs: null, inputs: null, disturbances: null,
  episode: null, period: null, time_unit: null, span: null, hold: held, decimal: null,
  encoding: null}
gymnasium: {id: null, steps: 1000, amplitude: 0.1, time_step: null}
problem:
  name: f16
  plant: null
  Q: [1, 1, 1]
  S: null
  R: [1]
  N: null
  C: null
  feedthrough: null
  cost: null
  players: null
  D: null
  k: null
  attenuation: null
  region: 1
  angles: []
  input_limits: 0.5
  rate_limits: null
  state_limits: null
  safety_filter: true
  discount: 0.0
  set_point: null
  trim: null
  track: false
  state_names: null
  input_names: null
  optimum: null
  A:
  - [-1.01887, 0.90506, -0.00215]
  - [0.82225, -1.07741, -0.17555]
  - [0, 0, -1]
  B:
  - [0]
  - [0]
  - [1]
exploration: {_target_: sirl_torch.RandomSteps, amplitude: null, stop: null, hold: null}
optimizer: {_target_: sirl_torch.TorchOptimizer, optimizer: Adam, iterations: 20,
  batch: 256, lr: 30}

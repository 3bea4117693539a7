method: auto
seed: 0
window: null
duration: null
period: 0.05
verdict_duration: null
initial_state: null
model: null
engine: auto
device: cpu
dtype: float64
threads: null
figures: false
resume: null
networks: {critic: null, actor: null, _target_: sirl_torch.make_networks, preset: quadratic,
  whitened: false, critic_weights: null, actor_weights: null}
solver: {method: rk4, steps: null, rtol: 1.0e-08, atol: 1.0e-10}
episodes: {length: null, parallel: 1, bound: null, fallback: null}
batch: {seeds: null, rates: null, amplitudes: null}
fit: {rounds: null, episodes: null, continuation: true, crease: null, instruments: null}
policy_iteration: {initial_gain: null, iterations: 30}
data: {path: null, time: null, states: null, outputs: null, inputs: null, disturbances: null,
  episode: null, period: null, time_unit: null, span: null, hold: held, decimal: null,
  encoding: null}
gymnasium: {id: null, steps: 1000, amplitude: 0.1, time_step: null}
problem:
  name: formulas
  plant: null
  Q: null
  S: null
  R: null
  N: null
  C: null
  feedthrough: null
  cost: null
  players: null
  D: null
  k: null
  attenuation: null
  region: null
  angles: []
  input_limits: [0.001, 10]
  rate_limits: null
  state_limits: null
  safety_filter: true
  discount: 0.0
  set_point: null
  trim: null
  track: true
  state_names: null
  input_names: null
  optimum: null
  f: [-x1]
  g:
  - [1, 1]
  dynamics: null
exploration: {_target_: sirl_torch.RandomSteps, amplitude: null, stop: null, hold: null}

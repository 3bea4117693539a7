method: auto
seed: 0
window: 0.025
duration: 0.5
period: null
verdict_duration: null
initial_state: null
engine: eager
device: cpu
dtype: float64
threads: null
figures: false
resume: null
networks:
  critic: null
  actor: null
  _target_: sirl_torch.basis_networks
  only_for: benchmark
  critic_basis:
    _target_: sirl_torch.Polynomial
    n_states: 2
    exponents:
    - [2, 0]
    - [1, 1]
    - [0, 2]
  actor_basis:
    _target_: sirl_torch.Formulas
    n_states: 2
    terms: [x1*cos(2*x1), x1, x2*cos(2*x1), x2]
  critic_weights: [1, 1, 1]
  actor_weights: [0.5, -0.5, -0.5, -0.5]
  whitened: false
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
  name: benchmark
  plant: null
  Q: [1, 1]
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
  region:
  - [-1, 1]
  - [-1, 1]
  angles: []
  input_limits: null
  rate_limits: null
  state_limits: null
  safety_filter: true
  discount: 0.0
  set_point: null
  trim: null
  track: false
  state_names: null
  input_names: null
  optimum:
    value: x1**2/2+x2**2
    policy: [-(cos(2*x1)+2)*x2]
  f: [-x1+x2, -x1/2-x2*(1-(cos(2*x1)+2)**2)/2]
  g:
  - ['0']
  - [cos(2*x1)+2]
law: {_target_: sirl_torch.Gradient, rate: 1000.0, form: auto, sigma: 0.1, e_modification: 0.0,
  projection: null}
exploration: {_target_: sirl_torch.Sinusoids, amplitude: 1.0, stop: 90.0, count: 100,
  max_frequency: 50.0, stratified: true}

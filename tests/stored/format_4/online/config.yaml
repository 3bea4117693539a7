method: auto
seed: 0
window: 0.05
duration: 0.5
period: null
verdict_duration: 1
initial_state: null
model: null
identifier: null
algorithm: null
engine: eager
device: cpu
dtype: float64
threads: null
figures: false
resume: null
checks: null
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
fit: {algorithm: auto, rounds: null, episodes: null, continuation: true, crease: null,
  instruments: null}
policy_iteration: {initial_gain: null, iterations: 30}
data: {path: null, time: null, states: null, outputs: null, inputs: null, disturbances: null,
  episode: null, period: null, time_unit: null, span: null, hold: held, decimal: null,
  encoding: null}
gymnasium: {id: null, steps: 1000, amplitude: 0.1, time_step: null}
criteria: {policy_error: null, residual: null, value_gap: null, negativity: null,
  rest_distance: null, attenuation: null, policy_error_on_log: null, residual_on_log: null,
  residual_for_noise: null, negativity_on_log: null, rising: null, excess_cost: null,
  sampling_error: null, delay: null, near_offset: null, far_offset: null, at_rest: null,
  prediction_error: null, model_doubt: null, independence: null, independence_on_log: null,
  independence_if_solved: null, independence_for_noise: null, movement: null, uncertainty: null,
  coverage: null}
problem:
  name: double_integrator
  plant: null
  Q: [1, 2]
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
  region: null
  angles: []
  input_limits: null
  rate_limits: null
  state_limits: null
  safety_filter: true
  discount: 0.0
  set_point: null
  trim: null
  track: false
  advantage: null
  stages:
  - {_target_: user_parts.SoftLimit, bound: 20.0}
  - {_target_: user_parts.LowPass, share: 0.8}
  state_names: null
  input_names: null
  optimum: null
  A:
  - [0, 1]
  - [0, 0]
  B:
  - [0]
  - [1]
law: {_target_: sirl_torch.Gradient, rate: 1000.0, form: auto, sigma: 0.0, e_modification: 0.0,
  projection: null}
exploration: {_target_: sirl_torch.Sinusoids, amplitude: 1.0, stop: 90.0, count: 100,
  max_frequency: 50.0, stratified: true}

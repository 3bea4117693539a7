method: auto
seed: 0
window: null
duration: 300
period: null
verdict_duration: null
initial_state: null
model: null
engine: auto
device: cpu
dtype: float64
threads: null
figures: false
resume: null
networks: {critic: null, actor: null, _target_: sirl_torch.make_networks, preset: mlp,
  hidden: null, quadratic: false}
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
  name: weak_pendulum
  plant: null
  Q: null
  S: 0.1*x2**2-2*cos(x1)+2
  R: [0.02]
  N: null
  C: null
  feedthrough: null
  cost: null
  players: null
  D: null
  k: null
  attenuation: null
  region:
  - [-3.14159265359, 3.14159265359]
  - [-7, 7]
  angles: [0]
  input_limits: 2.5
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
  f: [x2, -0.05*x2+10*sin(x1)]
  g:
  - ['0']
  - ['1']
exploration: {_target_: sirl_torch.RandomSteps, amplitude: null, stop: null, hold: null}
optimizer: {_target_: sirl_torch.LevenbergMarquardt, iterations: 130}

method: auto
seed: 0
window: null
duration: null
initial_state: null
engine: eager
device: cpu
dtype: float64
threads: null
figures: false
resume: null
solver: {method: rk4, steps: null, rtol: 1.0e-08, atol: 1.0e-10}
episodes: {length: null, parallel: 1, bound: null, fallback: null}
batch: {seeds: null, rates: null, amplitudes: null}
fit: {rounds: 1, episodes: 200, continuation: true, crease: null, instruments: null}
policy_iteration: {initial_gain: null, iterations: 30}
data: {path: null, time: null, states: null, inputs: null, episode: null, hold: held,
  decimal: null, encoding: null}
gymnasium: {id: null, steps: 1000, amplitude: 0.1, time_step: null}
problem:
  name: benchmark
  plant: null
  Q: [1, 1]
  S: null
  R: [1]
  region:
  - [-1, 1]
  - [-1, 1]
  angles: []
  input_limits: 2.5
  discount: 0.0
  set_point: 0.0
  trim: 0.0
  state_names: null
  input_names: null
  optimum:
    value: x1**2/2+x2**2
    policy: [-(cos(2*x1)+2)*x2]
  f: [-x1+x2, -x1/2-x2*(1-(cos(2*x1)+2)**2)/2]
  g:
  - ['0']
  - [cos(2*x1)+2]
networks:
  _target_: sirl_torch.make_networks
  preset: mlp
  hidden: [4]
  quadratic: false
exploration: {_target_: sirl_torch.RandomSteps, amplitude: null, stop: null, hold: null}
optimizer: {_target_: sirl_torch.LevenbergMarquardt, iterations: 30}

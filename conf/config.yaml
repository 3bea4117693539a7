defaults:
  - _self_
  - problem: benchmark
  - networks: quadratic
  - law: null
  - exploration: auto
  - optimizer: null
  - algorithm: null
  - identifier: null
  - launcher: null
  - experiment: case1
  - override hydra/help: sirl
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# auto is online when a law is chosen, and fit otherwise. Policy iteration: model_based,
# integral, exploring, exploring_recursive; and value_iteration.
method: auto
seed: 0
window: null         # seconds; null is chosen for the plant
duration: null       # seconds of plant time: the length of an online run, the budget of a fit
period: null         # seconds for which the controller holds its output; null is continuous
verdict_duration: null  # the most plant seconds that the verdict may simulate besides
metrics_interval: null  # online: seconds between the points of the error curves; null is dense at first
initial_state: null
model: null          # ode, none, or an Identifier or an ODE by _target_; null fits one where plant time is short
identifier: null     # identifier=NAME fills this in; it takes the place of model
algorithm: null      # algorithm=NAME fills this in; it takes the place of fit.algorithm
engine: auto         # auto, eager, compiled
device: cpu
dtype: float64
threads: null        # null is torch's choice, or 1 in a parallel sweep
figures: null        # null draws them, except in a batch of more than 8
progress: true       # a bar on a terminal, and a line now and then in a log
resume: null         # a run folder
checks: null         # a list of Checks of your own, each by _target_; they can only lower the verdict

networks:            # each may name a module by _target_, in place of the chosen preset's
  critic: null
  actor: null

solver:
  method: rk4
  steps: null        # in each window
  rtol: 1.0e-8
  atol: 1.0e-10

episodes:
  length: null       # windows between restarts
  parallel: 1
  bound: null
  fallback: null     # a policy, by _target_

batch:               # every combination runs in one integration
  seeds: null        # a list, or a count
  rates: null
  amplitudes: null

fit:
  algorithm: auto    # auto, exact, growth, value_iteration, or an Algorithm by _target_
  rounds: null
  episodes: null
  continuation: true
  crease: null
  instruments: null

policy_iteration:
  initial_gain: null
  iterations: 30

data:
  path: null         # a file, a folder, a pattern or a list
  time: null         # columns go by name, or by number from 0
  states: null
  outputs: null      # in place of states, where they are not the whole state
  inputs: null
  disturbances: null # measured signals that act on the plant, and are not ours to set
  episode: null
  period: null       # seconds between rows, in place of a time column
  time_unit: null    # s, ms, us, ns, min, h, d
  span: null         # [from, to], in seconds from the first row
  hold: held         # held, linear
  decimal: null
  encoding: null

gymnasium:
  id: null
  steps: 1000
  amplitude: null    # of half the action range; null is 0.1, and 1 for the random inputs of episodes
  time_step: null

compare:             # the table and the figure that end a sweep, as sirl_torch.compare describes them
  by: null           # the keys to group by; null is all that differ, except the seed
  metric: null       # null is error/policy, or the residual where no optimum is known
  threshold: null    # null is 0.01 for error/policy
  objective: null    # what Optuna's sweeper minimises; null is policy_error, or else residual

criteria:            # the verdict's thresholds, as sirl_torch.Criteria describes them; null is the default
  policy_error: null
  residual: null
  value_gap: null
  negativity: null
  clear_negativity: null
  useful_policy_error: null
  rest_distance: null
  attenuation: null
  policy_error_on_log: null
  residual_on_log: null
  residual_for_noise: null
  negativity_on_log: null
  rising: null
  excess_cost: null
  sampling_error: null
  delay: null
  near_offset: null
  far_offset: null
  at_rest: null
  prediction_error: null
  model_doubt: null
  independence: null
  independence_on_log: null
  independence_if_solved: null
  independence_for_noise: null
  movement: null
  uncertainty: null
  coverage: null

hydra:
  output_subdir: null  # it would be written over an earlier run's
  job:
    name: sirl
    chdir: false
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    # The same command gets the same folder, and so goes on where it stopped.
    dir: runs/sweep_${oc.env:SIRL_COMMAND_ID,0}
    # A job's folder is named by the overrides that are swept; ${hydra.job.num} numbers them.
    subdir: ${sirl_job_name:${hydra.job.num},${hydra.overrides.task}}
  callbacks:
    sweep:
      _target_: sirl_torch._cli.sweep.SweepWatcher

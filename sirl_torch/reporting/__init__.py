"""A run, its result, and the callbacks that write them down.

- `run`: a run in progress. `callback` has the base of all that watches it.
- `metrics`: what is measured as it goes. `curves` has the points of an online run, and
  `weight_metrics` what the weights alone give, among it the `errors` against a known optimum.
- `result`: the `Result` that every verb returns.
- `settings`: the arguments of a verb as plain values, by which `comparison` groups runs.
- `resuming`: what a stored run knows of its problem, which a resumed run must share.
- `run_folder`: the callback that stores a run. It writes through `checkpoint` (the result, which
  `load` reads back), `tensorboard` (events), `hparams` (their table of runs)
  and `figures` (PNG files).
"""

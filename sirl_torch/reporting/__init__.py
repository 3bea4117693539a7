"""A run, its result, and the callbacks that write them down.

- `run`: a run in progress, and the `Callback` base that watches it.
- `result`: the `Result` that every verb returns.
- `run_folder`: the callback that stores a run. It writes through `checkpoint` (the result, which
  `load` reads back), `tensorboard` (events) and `figures` (PNG files).
"""

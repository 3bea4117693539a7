"""A run, its result, and the callbacks that write them down.

- `run`: a run in progress. `callback` has the base of all that watches it.
- `result`: the `Result` that every verb returns.
- `resuming`: what a stored run knows of its problem, which a resumed run must share.
- `run_folder`: the callback that stores a run. It writes through `checkpoint` (the result, which
  `load` reads back), `tensorboard` (events) and `figures` (PNG files).
"""

"""Where trajectories come from: a log, a rig or a simulator.

Read the files in this order.

- `source`: the three kinds of source, and what they have in common.
- `trajectories`, `windows`: sampled data, and how it is cut into the paper's windows.
- `log`, `adapting`, `bootstrap`: measured data, its noise, and the uncertainty that follows.
- `cleaning`: where measured data are made fit to learn from, by `angles`, `stale` and `spikes`.
- `merging`: signals that were sampled at different times, brought to the same rows.
- `environment`: a rig, which runs one episode after another from its own starting states.
- `guard`: the one way to a rig. It tests `readings`, knows `wrappers` and keeps the `recording`.
- `fence`: it keeps a rig's exploration within the user's region.
- `simulator`: a plant that restarts anywhere. It is built on the next four.
- `probe`: short trials that find the plant's time scale and a size of input that moves it.
- `collection`: many short episodes side by side, under a policy plus exploration.
- `rollout`: the closed loop without exploration, until it returns or escapes.
- `greedy`: the input that is best by a critic, found by trials.
- `signals`, `random_inputs`: kinds of exploration beyond the paper's sinusoids.
"""

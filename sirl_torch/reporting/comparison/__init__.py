"""`compare`: runs grouped by what differs between them, and summed up over their seeds.

- `runs`: what is read of each run, from a result, a run folder or a sweep.
- `grouping`: which runs belong together, and which settings name a group.
- `statistics`: medians and quartiles, of final errors and of curves. A `group` holds them.
- `comparison`: `compare` and what it returns. It writes through `tables` and `figure`.
"""

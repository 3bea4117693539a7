"""Bases and networks beyond those of the paper, and how they are stored.

- Bases: `bases` wraps a user's functions or module, `generic_bases` needs only the region, and
  `combinators` makes bases from other bases.
- Deep networks: `deep` has the critics and actors, `joined` blends them with the local solution,
  `relu_smoothing` eases their ReLUs in a fit, and `learned` turns trained ones back into bases.
- `presets` makes ready pairs of critic and actor, and `structure` tells whether an actor is linear.
- `chart` reads the state from an observation that holds an angle as its cosine and sine.
- `storage` turns any of these into plain data and back.
"""

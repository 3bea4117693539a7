"""Online learning: the paper's loop, with all that `learn`, `unroll` and `LiveLearner` add to it.

`core/loop.py` integrates one plant and its weights, a window at a time. `learn` evaluates the same
`LearningSystem.derivative`, and gives the same weights. Around it, this folder adds batches of
runs, restarts, laws that act once a window, a user's stages, a compiled engine and the verdict.

One call of `learn` runs like this:

    1. An `Experiment` settles the window, the solver and the duration, and draws the exploration.
    2. An `OnlineRun` chooses an `Engine`, and then asks the experiment for one *stretch* of 40 to
       200 windows after another. After each, it checks for divergence and informs the callbacks.
    3. For each window of a stretch, the experiment calls its `Flow`. That integrates the plant and
       lets the law change the weights. Between windows, the experiment restarts plants.
    4. `learn_online` has the last weights judged on the plant, and makes the `Result`.

All that passes from one window to the next is the *carry*, a dict of tensors. A checkpoint stores
it, and a resumed run goes on from it.

Read `core/loop.py` first, and then these in order:

    episodes        restarts, parallel plants and the state bound
    settings        the members of a batch, and the defaults for law, window, steps and duration
    member_laws     a law for each member
    law_state       a law's own state in the carry and in the history
    flows           one window of the closed loop; the held form of a law
    sliding         the sliding form: the core's loop, for a batch
    experiment      a stretch of windows
    engines         the choice between eager and compiled steps
    run             stretch after stretch: divergence, progress and resuming
    learning        from an experiment to its results

The others each stand alone:

    least_squares   a law with a least-squares gain
    concurrent      the paper's law with a history stack
    replay          the default law, which solves on stored windows
    unrolling       an experiment with gradients, for `unroll`
    live            the loop of `LiveLearner`, whose caller runs the plant

In shapes, B counts the members of a batch, which are independent runs. P counts the plants that
feed each member's weights, K the windows, N the weights, n the states and m the inputs.
"""

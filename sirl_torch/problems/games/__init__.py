"""Zero-sum games against a disturbance, and games of several players.

In both, the plant's input vector holds every side's inputs, so the core simulates a game as it does
any plant. Read in this order:

    disturbances   a disturbance as the last inputs, with a negative weight in the cost
    players        each player's inputs and cost, and the problem that one player faces
    kinds          what the solvers ask of either kind of game
    networks       a critic for each player, and an actor with further outputs
    equation       the Bellman equations of several players
    attenuation    the attenuation level that a controller reaches
"""

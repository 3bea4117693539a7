app_name: sirl
header: "sirl learns the optimal feedback controller of a continuous-time plant from its trajectories."
footer: "`sirl --cfg job [overrides]` lists every key; `sirl --hydra-help` lists Hydra's own flags."
template: |-
  ${hydra.help.header}

  Examples:
    sirl                                        the paper's Case 1
    sirl experiment=lqr problem=diesel_engine   K and P, from zero weights
    sirl experiment=lqr problem=linear 'problem.A=[[0,1],[2,0]]' 'problem.B=[[0],[1]]'
    sirl problem=f16 law=replay duration=5      online, on one trajectory
    sirl experiment=deep problem=quartic        neural networks, no basis to choose
    sirl experiment=deep algorithm=growth algorithm.rounds=3
    sirl experiment=swing_up identifier=sparse_terms identifier.most_terms=10
    sirl experiment=lqr criteria.residual=0.001 a stricter verdict
    sirl experiment=log data.path=log.csv       from a log file
    sirl experiment=gymnasium gymnasium.id=InvertedPendulum-v5
    sirl experiment=lqr problem=fmu problem.path=plant.fmu
    sirl experiment=lqr problem=f16_zero_sum    a game; also leader_following
    sirl batch.seeds=8                          eight seeds in one integration
    sirl -m launcher=joblib law=gradient,least_squares
    sirl -m law=gradient,replay batch.seeds=8   a table and a figure over the seeds
    sirl resume=runs/FOLDER                     go on with a stopped run
    sirl --config-dir my_conf problem=my_plant  your own plant, basis, stage or algorithm
    sirl-export runs/FOLDER controller.h        a C header; also .onnx and .pt2

  A fit says which algorithm it took, and why. algorithm=NAME chooses one, and identifier=NAME a
  way to fit an ODE to learn on. Each setting of either is a key.

  hydra.run.dir=DIR picks the run folder. The exit status is 0 for the verdicts converged and
  suboptimal, 3 for the others, 2 for bad input and 130 after Ctrl-C.

  Choices:
  $APP_CONFIG_GROUPS
  ${hydra.help.footer}

# A Functional Mock-up Unit. Loading one runs its code.
defaults: [base, _self_]
name: fmu
path: ???
states: null  # its variables that are the state; null is those that it declares, or its outputs
inputs: null  # null is all its real inputs
step: null    # seconds, for co-simulation

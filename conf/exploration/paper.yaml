# The signal of the paper's Case 1.
defaults: [sinusoids, _self_]
amplitude: 1.0
max_frequency: 50.0
stop: 90.0

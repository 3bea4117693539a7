_target_: sirl_torch.Sinusoids
amplitude: null      # of each sinusoid; null is chosen for the plant
stop: null
count: 100
max_frequency: null  # rad/s; null is 1.25 / window
stratified: true

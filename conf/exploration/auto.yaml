# As in Python: sinusoids online, and steps otherwise. A key of only one of them chooses that one.
_target_: null
amplitude: null      # null is chosen for the plant
stop: null
count: null          # of sinusoids
max_frequency: null  # of sinusoids, in rad/s
stratified: null     # of sinusoids
hold: null           # of steps, in seconds

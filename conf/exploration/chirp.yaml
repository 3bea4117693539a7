_target_: sirl_torch.Chirp
amplitude: null
stop: null
low: null     # rad/s
high: null
period: null  # seconds for one sweep

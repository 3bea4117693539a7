_target_: sirl_torch.RandomSteps
amplitude: null
stop: null
hold: null  # seconds; null is one window

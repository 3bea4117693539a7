_target_: sirl_torch.LeastSquares
rate: 1.0e+6      # the bound on the gain
forgetting: null  # in 1/s; null forgets over 40 windows
warm_up: 400      # windows over which it steers clear of roots that destabilise

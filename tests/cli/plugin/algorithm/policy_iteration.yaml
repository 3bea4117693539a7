_target_: user_parts.PolicyIteration
iterations: 12

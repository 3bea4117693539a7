# The paper's law, on the present window and on a history stack.
_target_: sirl_torch.ConcurrentLearning
rate: 1000.0
capacity: null  # windows in the stack; null is two for each weight, and at most 100

_target_: sirl_torch.make_networks
preset: mlp
hidden: null      # the layers' widths; null is two that suit the number of states
quadratic: false  # adds a separate quadratic form to the critic

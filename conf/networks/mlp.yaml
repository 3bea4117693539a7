_target_: sirl_torch.make_networks
preset: mlp
hidden: [12, 12]
quadratic: false  # adds a separate quadratic form to the critic

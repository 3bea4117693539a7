# The hidden layers of an earlier run with networks=mlp, as frozen, whitened bases.
_target_: sirl_torch._cli.assembly.networks_of_run
run: ???

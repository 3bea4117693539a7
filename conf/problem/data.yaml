# No plant: the sizes come from a log file or an environment.
defaults: [base, _self_]
name: data

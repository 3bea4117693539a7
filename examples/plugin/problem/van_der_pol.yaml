# sirl --config-dir examples/plugin method=fit problem=van_der_pol networks=odd_and_even
defaults: [base, _self_]
name: van_der_pol
plant:
  _target_: my_models.VanDerPol
  damping: 0.5

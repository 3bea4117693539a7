# In an environment whose episodes start far from the set point, mlp; otherwise quadratic.
defaults: [quadratic, _self_]
far: true

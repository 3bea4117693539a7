# dx/dt = f(x) + g(x) u, with f and g as formulas in x1..xn.
defaults: [base, _self_]
name: formulas
f: ???
g: ???

# dx/dt = f(x) + g(x) u with formulas in x1..xn; or dx/dt = dynamics, in x1..xn and u1..um.
defaults: [base, _self_]
name: formulas
f: null
g: null
dynamics: null

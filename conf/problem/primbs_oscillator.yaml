# Source: Primbs (1999), as stored in JinraeKim/FSimZoo.jl.
# S is only semidefinite.
defaults: [base, _self_]
name: primbs_oscillator
f: ["x2", "-x1*(pi/2+atan(5*x1))-5*x1**2/(2*(1+25*x1**2))+4*x2"]
g: [["0"], ["3"]]
Q: [0, 1]
R: [1]
region: [[-1, 1], [-1, 1]]
optimum:
  value: "x1**2*(pi/2+atan(5*x1))+x2**2"
  policy: ["-3*x2"]

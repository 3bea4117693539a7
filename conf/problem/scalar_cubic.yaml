# Source: made for this project, with a closed-form optimum.
# Escapes in finite time without control.
defaults: [base, _self_]
name: scalar_cubic
f: ["x1**3"]
g: [["1"]]
Q: [1]
R: [1]
region: [[-1, 1]]
optimum:
  value: "(x1**4+x1**2*sqrt(1+x1**4)+asinh(x1**2))/2"
  policy: ["-x1**3-x1*sqrt(1+x1**4)"]

# Source: Euler's equations with inertia diag(2, 3, 4), with a closed-form optimum.
defaults: [base, _self_]
name: rigid_body
f: ["-x2*x3/2", "2*x1*x3/3", "-x1*x2/4"]
g: [["1/2", "0", "0"], ["0", "1/3", "0"], ["0", "0", "1/4"]]
Q: [1, 1, 1]
R: [1, 1, 1]
region: [[-1, 1], [-1, 1], [-1, 1]]
optimum:
  value: "2*x1**2+3*x2**2+4*x3**2"
  policy: ["-x1", "-x2", "-x3"]

# Nevistic and Primbs (1996). The input has no effect at the origin.
defaults: [base, _self_]
name: converse_van_der_pol
f: ["x2", "-x1 - x2*(1 - x1**2)/2"]
g: [["0"], ["x1"]]
S: "x2**2"
optimum:
  value: "x1**2 + x2**2"
  policy: ["-x1*x2"]

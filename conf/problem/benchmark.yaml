# Source: Guo and Zhao, section IV.
defaults: [base, _self_]
name: benchmark
f: ["-x1+x2", "-x1/2-x2*(1-(cos(2*x1)+2)**2)/2"]
g: [["0"], ["cos(2*x1)+2"]]
Q: [1, 1]
R: [1]
region: [[-1, 1], [-1, 1]]
optimum:
  value: "x1**2/2+x2**2"
  policy: ["-(cos(2*x1)+2)*x2"]

# Source: Vrabie and Lewis (2009), as stored in bawalla2/TNNLS-2022--CT-RL-Optimal-Control.
defaults: [base, _self_]
name: quartic
f: ["-x1+x2+2*x2**3", "-(x1+x2)/2+x2*(1+2*x2**2)*sin(x1)**2/2"]
g: [["0"], ["sin(x1)"]]
S: "x1**2+x2**2+2*x2**4"
R: [1]
region: [[-1, 1], [-1, 1]]
optimum:
  value: "x1**2/2+x2**2+x2**4"
  policy: ["-sin(x1)*(x2+2*x2**3)"]

# Source: Vrabie and Lewis (2009), as stored in bawalla2/TNNLS-2022--CT-RL-Optimal-Control.
# g vanishes at x1 = 0.
defaults: [base, _self_]
name: sine_gain
f: ["-x1+x2", "-(x1+x2)/2+x2*sin(x1)**2/2"]
g: [["0"], ["sin(x1)"]]
Q: [1, 1]
R: [1]
region: [[-1, 1], [-1, 1]]
optimum:
  value: "x1**2/2+x2**2"
  policy: ["-sin(x1)*x2"]

# Source, as given second hand: Vamvoudakis and Lewis, Int. J. Robust Nonlinear Control 22(13), 2012.
defaults: [base, _self_]
name: zero_sum_nonlinear
f: ["-x1+x2", "-x1**3-x2**3+x2*(cos(2*x1)+2)**2/4-x2*(sin(4*x1)+2)**2/256"]
g: [["0"], ["cos(2*x1)+2"]]
k: [["0"], ["sin(4*x1)+2"]]
S: "x1**4+x2**4"
attenuation: 8
optimum:
  value: "x1**4/4+x2**2/2"
  policy: ["-(cos(2*x1)+2)*x2/2", "(sin(4*x1)+2)*x2/128"]

# Source, as given second hand: Bian and Jiang, CDC 2016, pp. 3375-3380.
defaults: [base, _self_]
name: cubic_input
dynamics: ["-x1**3/2-x1-2*x2", "x2**3/8-x2+u1**3/2"]
cost: "x1**4+2*(x1+x2)**2+3*u1**4/4"
optimum:
  value: "x1**2+x2**2"
  policy: ["-x2"]

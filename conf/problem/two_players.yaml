# Source, as given second hand: Kamalapurkar, Klotz and Dixon, IEEE/CAA J. Automatica Sinica 1(3), 2014.
defaults: [base, _self_]
name: two_players
f: ["x2-2*x1", "-x1/2-x2+x2*(cos(2*x1)+2)**2/4+x2*(sin(4*x1**2)+2)**2/4"]
g: [["0", "0"], ["cos(2*x1)+2", "sin(4*x1**2)+2"]]
players:
  - {inputs: [0], cost: "2*(x1**2+x2**2+u1**2+u2**2)"}
  - {inputs: [1], cost: "x1**2+x2**2+u1**2+u2**2"}
optimum:
  value: ["x1**2/2+x2**2", "x1**2/4+x2**2/2"]
  policy: ["-(cos(2*x1)+2)*x2/2", "-(sin(4*x1**2)+2)*x2/2"]

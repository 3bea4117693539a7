# Source: made for this project.
# The torque is a quarter of gravity's, so it takes several swings. Angles are 0 when upright.
defaults: [base, _self_]
name: weak_pendulum
f:
  - "x2"
  - "-0.05*x2+10*sin(x1)"
g:
  - ["0"]
  - ["1"]
S: "0.1*x2**2-2*cos(x1)+2"
R: [0.02]
input_limits: 2.5
region: [[-3.14159265359, 3.14159265359], [-7, 7]]
angles: [0]

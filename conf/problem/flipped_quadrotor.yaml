# Source: made for this project.
# A planar quadrotor whose rotors give 0 to twice hover, from upside down. Angles are 0 when upright.
defaults: [base, _self_]
name: flipped_quadrotor
f:
  - "x4"
  - "x5"
  - "x6"
  - "-9.81*sin(x3)"
  - "9.81*cos(x3)-9.81"
  - "0"
g:
  - ["0", "0"]
  - ["0", "0"]
  - ["0", "0"]
  - ["-sin(x3)", "-sin(x3)"]
  - ["cos(x3)", "cos(x3)"]
  - ["6", "-6"]
S: "x1**2+x2**2+0.2*x4**2+0.2*x5**2+0.05*x6**2-2*cos(x3)+2"
R: [0.05, 0.05]
input_limits: 4.905
region: [[-2, 2], [-2, 2], [-3.14159265359, 3.14159265359], [-4, 4], [-4, 4], [-8, 8]]
angles: [2]

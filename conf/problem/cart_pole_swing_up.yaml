# Source: made for this project.
# A pole on a cart, to be swung up from hanging. Angles are 0 when upright.
defaults: [base, _self_]
name: cart_pole_swing_up
f:
  - "x3"
  - "x4"
  - "0.005*x4**2*sin(x2)/(0.06-0.01*cos(x2)**2)-0.0981*sin(x2)*cos(x2)/(0.06-0.01*cos(x2)**2)"
  - "-0.01*x4**2*sin(x2)*cos(x2)/(0.06-0.01*cos(x2)**2)+1.1772*sin(x2)/(0.06-0.01*cos(x2)**2)"
g:
  - ["0"]
  - ["0"]
  - ["0.05/(0.06-0.01*cos(x2)**2)"]
  - ["-0.1*cos(x2)/(0.06-0.01*cos(x2)**2)"]
S: "x1**2+0.1*x3**2+0.1*x4**2-10*cos(x2)+10"
R: [0.02]
input_limits: 8
region: [[-1.5, 1.5], [-3.14159265359, 3.14159265359], [-3, 3], [-9, 9]]
angles: [1]

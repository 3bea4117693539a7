# Source: made for this project.
# Two links in absolute angles, driven at the shoulder, from hanging. Angles are 0 when upright.
defaults: [base, _self_]
name: pendubot
f:
  - "x3"
  - "x4"
  - "0.25*(-0.25*x3**2*sin(x1-x2)-4.905*sin(x2))*cos(x1-x2)/(0.15-0.0625*cos(x1-x2)**2)-0.25*(0.05*x3+0.25*x4**2*sin(x1-x2)-9.81*sin(x1))/(0.15-0.0625*cos(x1-x2)**2)"
  - "-0.6*(-0.25*x3**2*sin(x1-x2)-4.905*sin(x2))/(0.15-0.0625*cos(x1-x2)**2)+0.25*(0.05*x3+0.25*x4**2*sin(x1-x2)-9.81*sin(x1))*cos(x1-x2)/(0.15-0.0625*cos(x1-x2)**2)"
g:
  - ["0"]
  - ["0"]
  - ["0.25/(0.15-0.0625*cos(x1-x2)**2)"]
  - ["-0.25*cos(x1-x2)/(0.15-0.0625*cos(x1-x2)**2)"]
S: "0.1*x3**2+0.1*x4**2-10*cos(x1)-10*cos(x2)+20"
R: [0.02]
input_limits: 15
region: [[-3.14159265359, 3.14159265359], [-3.14159265359, 3.14159265359], [-8, 8], [-10, 10]]
angles: [0, 1]

# Source: made for this project.
# x1 is an angle, 0 when upright. The optimum has no closed form.
defaults: [base, _self_]
name: pendulum_swing_up
f: ["x2", "9.81*sin(x1)-x2/10"]
g: [["0"], ["3"]]
S: "2*(1-cos(x1))+x2**2/10"
R: [0.5]
region: [[-3.141592653589793, 3.141592653589793], [-9, 9]]
angles: [0]

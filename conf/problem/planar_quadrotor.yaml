# Source: made for this project. The optimum has no closed form.
# Inputs are the thrust per unit mass above hover, and the angular acceleration over 10.
defaults: [base, _self_]
name: planar_quadrotor
f: ["x4", "x5", "x6", "-9.81*sin(x3)", "9.81*(cos(x3)-1)", "0"]
g: [["0", "0"], ["0", "0"], ["0", "0"], ["-sin(x3)", "0"], ["cos(x3)", "0"], ["0", "10"]]
Q: [1, 1, 1, 1, 1, 0.1]
R: [0.1, 0.1]
region: [[-2, 2], [-2, 2], [-1, 1], [-3, 3], [-3, 3], [-4, 4]]
state_names: ["y", z, tilt, y_rate, z_rate, tilt_rate]
input_names: [thrust, torque]

# The keys that every problem has. A problem file lists this one in its defaults.
name: custom
plant: null         # a Plant of your own, by _target_
Q: null             # a matrix, its diagonal or a multiple of I; null is I
S: null             # a formula for the state cost, in place of Q
R: null
N: null             # the cost gains 2 x'Nu
C: null             # Q then weighs the outputs C x + feedthrough u
feedthrough: null
cost: null          # a formula in x1.. and u1.., in place of all the weights
players: null       # [{inputs: [0], cost: formula}, ...], in place of the cost
D: null             # dx/dt gains D d, for a disturbance d
k: null             # in place of D, rows of formulas
attenuation: null   # the cost gains -attenuation^2 d'd; auto finds the least that can be met
region: null        # [[low, high], ...] or a radius about the set point; null is 1, or the span of a log
angles: []          # states that repeat every 2 pi, counted from 0
input_limits: null  # a bound on |u|, or [[low, high], ...]
rate_limits: null   # a bound on |du/dt|, or one for each input; it needs a period
state_limits: null  # [[low, high], ...]; null stands for no limit
safety_filter: true # false leaves only the barrier in the cost
discount: 0.0
set_point: null     # null is 0; a log that does not reach 0 needs one
trim: null          # the input that holds the set point; null is found by trials, or from a log
track: false        # true adds integral action and a reference
exogenous: null     # states that move by themselves, such as a reference, counted from 0; they need a discount
advantage: null     # an Advantage of your own, by _target_
stages: null        # a list of Stages of your own, each by _target_
state_names: null
input_names: null
optimum: null       # {value: formula, policy: [formulas]}, to report errors

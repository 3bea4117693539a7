# Four double integrators follow a leader that moves at constant speed. The states are each agent's
# position and speed relative to the leader. The graph is leader - 1 - 2 - 3 - 4, and each agent
# pays for its distance from its neighbours, and for its own input.
defaults: [base, _self_]
name: leader_following
dynamics: [x2, u1, x4, u2, x6, u3, x8, u4]
players:
  - {inputs: [0], cost: "2*(x1**2+x2**2)+(x1-x3)**2+(x2-x4)**2+u1**2"}
  - {inputs: [1], cost: "2*((x3-x1)**2+(x4-x2)**2)+(x3-x5)**2+(x4-x6)**2+u2**2"}
  - {inputs: [2], cost: "2*((x5-x3)**2+(x6-x4)**2)+(x5-x7)**2+(x6-x8)**2+u3**2"}
  - {inputs: [3], cost: "2*((x7-x5)**2+(x8-x6)**2)+u4**2"}

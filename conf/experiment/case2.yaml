# @package _global_
# The paper's Case 2. It gives no settings; docs/method.md says why it needs these.
defaults:
  - override /networks: case2
  - override /law: gradient
  - override /exploration: sinusoids
window: 0.025
duration: 30.0
exploration:
  amplitude: 0.1
episodes:
  length: 2
  parallel: 16

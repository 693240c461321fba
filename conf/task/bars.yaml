# @package _global_
# Wang et al. 2007: feedback training with a decoder that learns, then one-versus-one CSP, then a robot.
# Times are in seconds.
defaults:
  - override /model: csp_ovo

task:
  name: bars
  starter: [model=bandpower, adapt=coadaptive]  # null calibrates without feedback
  baseline: 20
  calibration_blocks: 2
  online_blocks: 1
  trials: 90
  relax: 2
  arrow: 1
  race: 5
  result: 1
  robot_trials: 6
  robot_race: 2
  robot_commands: 10
  hop: 0.125
  window: 1
  threshold: 0
  texts:
    instruction: "Follow the arrow until the bars stop. Left or right: imagine moving that hand. Up: your feet."
    instruction_robot: Bring the robot to the ball. Imagine moving a hand to turn it that way, and your feet to go forward.
data:
  window: [0.5, "${sum:${task.arrow},${task.race}}"]
  steps: {every: 0.5}

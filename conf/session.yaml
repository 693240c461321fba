# The defaults of `mibci session`. Each file in task/ chooses its paper's model, and says how to cut trials from its
# markers. task/with/ adjusts a task to one model, and task/under/ to one kind of control.
defaults:
  - declared
  - _self_
  - logger: none
  - trainer: default
  - adapt: none
  - control: none
  - model: adaptive
  - source: virtual
  - output: none
  - task: graz
  - optional task/with@_global_: ${task}_${model}
  - optional task/under@_global_: ${task}_${control}
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

session: {}
data:
  end_markers: end
  steps:
    length: ${task.window}
task:
  starter: null
  control: ${control.name}
  repeat_share: 0.25
  tone: null
  texts:
    welcome: Please sit comfortably. We will begin shortly.
    break: Take a short break.
    relax: Relax, and keep still.
    instruction_rest: Sit still with your eyes open, and think of nothing in particular.
    wait: One moment, please.
    goodbye: That is all. Thank you!
    simulated: Simulated signal
    fullscreen: Click for full screen
    offline: Waiting for the session.
    ended: The session has ended. Please wait for the operator.

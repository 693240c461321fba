# Afdideh and Shamsollahi, doi:10.17632/p9y27y66jb.1, as MAT epochs. The meaning of the labels is inferred.
defaults: [files, _self_]

subject_folders: subject-*
calibration: calibration-*.mat
online: feedback*.mat
preset:
  classes: {left: 1, right: 2, feet: 3}
  window: [3.5, 7]  # from the epoch's start, not from the cue
window: null
signal: Data
markers: cue_type
axes: [channels, samples, trials]
ch_names: [C4, C3, Cz]
sfreq: 256
unit: V

# BCI Competition IV 2b (Leeb et al. 2007), as MAT epochs: B01/session-1.mat and so on.
defaults: [files, _self_]

subject_folders: B[0-9]*
calibration: [session-1.mat, session-2.mat]
preset:
  online: {session3: session-3.mat, session4: session-4.mat, session5: session-5.mat}
  classes: {left: 1, right: 2}
signal: data
markers: label
axes: [samples, channels, trials]
ch_names: [C3, Cz, C4]
sfreq: 250
unit: uV

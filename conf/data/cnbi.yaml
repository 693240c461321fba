# BioSig MAT files in the paradigm of Jana et al. The sources disagree on which code is the left hand;
# the rhythms over the two hemispheres say 7701.
defaults: [files, _self_]

subject_folders: subject-*
calibration: offline-*.mat
preset:
  online: {online1: online1-*.mat, online2: online2-*.mat}
  classes: {task769: 7691, task770: 7701}
  movements: {task769: right, task770: left}
window: [0, 2]
end_markers: [7692, 7702, 7693, 7703]
unit: uV

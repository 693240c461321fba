# Peterson et al. 2020, OpenNeuro ds003810. Run 0, executed movement, is not used.
defaults: [files, _self_]

subject_folders: sub-*/eeg
calibration: ["*run-1_eeg.edf", "*run-2_eeg.edf"]
online: ["*run-3_eeg.edf", "*run-4_eeg.edf"]
preset:
  rest_after: 4
  classes: {grasp: OVTK_GDF_Right, rest: OVTK_GDF_Tongue}
  movements: {grasp: right}

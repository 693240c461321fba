# Schalk et al. 2004, through MNE, which downloads each run on first use. data.subjects=null takes all 109.
defaults: [files, _self_]

source: mibci.data.sources.public:PhysioNet
subjects: [S001]
calibration: [4, 8]
online: [12]
preset:
  rest_after: 4.1
  classes: {left: T1, right: T2}
rest_marker: T0

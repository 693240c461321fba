# The mock BCI, in place of the EEG's preprocessing.
data:
  window: [2.9, 3.1]
preprocess: {filter: butterworth, band: [30, 500], ica: null, reject: null}
evaluation:
  conditions: [calibCV, online]
  folds: 10

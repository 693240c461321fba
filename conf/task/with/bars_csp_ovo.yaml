# The bars decide on a sliding window of 1 s, so only the band is searched, and not the window.
# The person waits during that search, so the cross-validation is not repeated.
model:
  windows: [[0, 1]]
  n_repeats: 1

# BCI Competition IV 2b (Leeb et al. 2007), as the competition gives it: B0101T.gdf to B0905E.gdf in data.root, with
# the true labels B0104E.mat and so on beside them. Two sessions without feedback calibrate; three with it are scored.
defaults: [files, _self_]

subject_files: B??
calibration: ["B??01T.gdf", "B??02T.gdf"]
labels: "{stem}.mat"
preset:
  online: {session3: "B??03T.gdf", session4: "B??04E.gdf", session5: "B??05E.gdf"}
  classes: {left: 769, right: 770}
  rest_after: 4.5
window: [0.5, 4]

# BCI Competition IV 2a (Tangermann et al. 2012), as the competition gives it: A01T.gdf, A01E.gdf and so on in
# data.root, with the true labels A01E.mat beside them. Trials that are marked as rejected (1023) are kept.
defaults: [files, _self_]

subject_files: A#
calibration: A*T.gdf
labels: "{stem}.mat"
preset:
  online: A*E.gdf
  classes: {left: 769, right: 770, feet: 771, tongue: 772}
  rest_after: 4
window: [0.5, 4]
# The files name only five of the electrodes.
ch_names: [Fz, FC3, FC1, FCz, FC2, FC4, C5, C3, C1, Cz, C2, C4, C6, CP3, CP1, CPz, CP2, CP4, P1, Pz, P2, POz]

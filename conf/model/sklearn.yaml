# @package _global_
# Your own scikit-learn or pyRiemann pipeline: model=sklearn model.estimator=my_lab.make_pipeline. It has no export.
model:
  name: sklearn
  _target_: mibci.layers.features.scikit_pipeline.ScikitPipeline
  estimator: null
  arguments: {}
  head:
    _target_: mibci.layers.features.scikit_pipeline.AsTheyAre
preprocess:
  band: [8, 30]

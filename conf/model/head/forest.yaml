_target_: mibci.layers.scikit.RandomForest
n_trees: 100
max_depth: 12

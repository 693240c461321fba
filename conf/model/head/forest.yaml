_target_: mibci.layers.papers.scikit.RandomForest
n_trees: 100
max_depth: 12

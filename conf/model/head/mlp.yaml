_target_: mibci.layers.papers.scikit.MLP
n_hidden: 100
alpha: 1.0
epochs: 200

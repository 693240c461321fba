_target_: mibci.layers.papers.scikit.SVM
C: 1.0  # a value, or a list to search
gamma: 1.0  # divided by the number of features

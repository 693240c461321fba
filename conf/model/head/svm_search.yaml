_target_: mibci.layers.papers.scikit.SVM
C: [0.1, 1, 10, 100]
gamma: [0.01, 0.1, 1, 10]  # divided by the number of features

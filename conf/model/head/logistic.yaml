_target_: mibci.layers.logistic.LogisticRegression
C: 1.0
standardize: true

# @package model.head
_target_: mibci.layers.logistic.LogisticRegression
C: 1.0
standardize: true

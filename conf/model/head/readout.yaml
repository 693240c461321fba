_target_: mibci.layers.logistic.Readout

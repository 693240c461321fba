_target_: mibci.layers.LDA

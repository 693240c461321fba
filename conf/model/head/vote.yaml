_target_: mibci.layers.voting.PairwiseVote
own_features: false

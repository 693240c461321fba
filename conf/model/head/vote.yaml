_target_: mibci.layers.papers.voting.PairwiseVote
own_features: false

_target_: mibci.layers.papers.voting.PairwiseVote
own_features: true  # each pair of classes sees only the features of its own CSP

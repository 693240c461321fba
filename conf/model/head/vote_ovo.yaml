# @package model.head
_target_: mibci.layers.voting.PairwiseVote
own_features: true

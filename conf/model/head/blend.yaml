# @package model.head
_target_: mibci.layers.adaptive.Blend
C: 0.05
lda_weight: 0.25

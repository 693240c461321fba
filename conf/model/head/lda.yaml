# @package model.head
_target_: mibci.layers.LDA

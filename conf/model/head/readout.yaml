# @package model.head
_target_: mibci.layers.logistic.Readout

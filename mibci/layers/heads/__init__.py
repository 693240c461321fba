"""Classifiers, which map features to logits."""

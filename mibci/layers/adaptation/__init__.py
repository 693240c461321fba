"""Stages that keep changing during a session: re-centring without labels, and refitting with them."""

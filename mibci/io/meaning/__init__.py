"""Deciding what a file or a stream means: which channels are EEG, which events are cues, and when each happened.

`tables`, `variables` and `streams` find the signal in what a reader returned. `interpret` then makes the recording,
with `roles` for the channels, `markers` and `cues` for the events, and `losses` for lost samples.
"""

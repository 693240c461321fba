"""From a subject's recordings to the labelled windows that a model is fitted and scored on.

`sources/` finds the recordings, `loading/` reads them into the `Block`s of a `Subject`, `cleaning` fits the stages
before the model, and `windows` cuts the filtered windows.
"""

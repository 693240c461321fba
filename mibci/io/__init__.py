"""Reading recordings from files. `read.py` is the way in.

`formats/` parses each format into what the file holds, `meaning/` decides which channels are EEG and which events are
cues, and the result is a `Recording`.
"""

"""`mibci session`: running an experiment with a person, and recording it.

Start at launch.py, which puts a session together. flow.py leads from block to block, and block.py runs one block.
"""

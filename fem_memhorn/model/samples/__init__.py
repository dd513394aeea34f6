"""Points drawn from a density, from files and from Python's tables.

source → Table of named columns → the rows asked for → the states' columns and the weights → SampleSet
"""

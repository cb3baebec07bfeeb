"""The implementation. Each layer imports only from those before it:

core → mirrors, problems → methods → solver → studies → cli
"""

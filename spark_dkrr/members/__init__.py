"""The members that a preset can list, and the pieces that they are built from.

`member.py` has the interface. Each member is in a file or a folder of its own name.
"""

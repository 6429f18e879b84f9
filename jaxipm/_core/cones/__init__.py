"""The cone that holds the slacks `s`, and whose dual holds their multipliers `z`.

Each kind of cone is one file behind `interface.py`, and a problem has their `product`. Nothing
outside this folder knows which kinds there are.
"""

"""The presets, and the one recipe that fits any of them. Start reading at `recipe.py`."""

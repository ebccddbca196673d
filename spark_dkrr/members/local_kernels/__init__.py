"""The local kernels of the accurate preset, which build on the additive effects."""

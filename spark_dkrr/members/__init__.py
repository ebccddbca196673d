"""The members that a preset can list, and the pieces that they are built from.

`member.py` has the interface. The members are:

- `AdditiveEffects` in `additive/`, and `LocalKernels` in `local_kernels/`, for the accurate preset.
- `DgcvMean` and `MeanOnFeatureMap` in `dgcv_mean/`: the paper's mean, in a form for each preset.
- `LocalExperts` in `local_experts.py`, an option of the paper preset.

`local/` is not a member. It fits the cells that `LocalKernels` and `LocalExperts` both use.
"""

"""Every statistical threshold, with what it does and what it rests on.

A threshold is here if changing it changes a model, a stated error or a warning. Limits that only
bound memory or the size of a task stand beside the code that they serve.

There is a module for each subject. Code reads a threshold when it runs, as `policy.NAME`, so that
`benchmarks/ablation.py` can change one and measure the result.
"""

"""The paper's method: random subsets, the mean of their fits, and its tuning by distributed GCV.

The notation is that of docs/method.md. N rows are divided into m subsets of about n rows. Subset k
solves `(K_kk + n λ diag(1 / w)) β = y`, with the hat matrix `A_kk`, and the model is the mean of
the m fits. The rows of the first m* subsets are the validation rows, on which it is scored.

A fit goes through the modules in this order:

1. `survey` counts the input.
2. `division` chooses m and m*, and `placement` sends each row to its subset, by way of `shuffling`.
3. `subsets` holds the result, and runs functions on it.
4. `search` chooses the kernel and λ. It runs `grid`, and then `newton` if that is asked for.
5. Those get their scores from `scoring` and `derivatives`, which apply `criteria` to a `sweep`.
6. `mean` fits the chosen model, and `diagnostics` checks the paper's conditions.
"""

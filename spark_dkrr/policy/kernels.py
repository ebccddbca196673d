"""Where each kernel's automatic grid of bandwidths is centred.

Each value is a multiple of the median distance between rows. That distance is the usual choice for
a Gaussian kernel, and a kernel that is not named here takes it as it is. The multiples rest on
judgement: a rougher kernel, or one that ends at its bandwidth, needs a wider one to smooth as much.
"""

#: exp(-r) falls steeply from r = 0, so near rows stay alike only at a wide bandwidth.
LAPLACIAN_BANDWIDTH = 4

#: This one is also multiplied by √p, since it measures Manhattan distances over p features.
PRODUCT_LAPLACE_BANDWIDTH = 2

#: Its smoothness lies between the Laplacian's and the Gaussian's, and so does its multiple.
MATERN32_BANDWIDTH = 2

#: The kernel is 0 from one bandwidth on, and already small at half of that.
WENDLAND_BANDWIDTH = 4

"""The quasi-copula as a distribution of NumPyro or of TensorFlow Probability.

Import `qcjax.interop.numpyro` or `qcjax.interop.tfp`. Each needs the optional dependencies (the
extra) of the same name.
"""

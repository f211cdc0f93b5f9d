"""The statistics of a scan: the null model, and each variant's tests and effects.

`null` holds what is computed once from the model with no variant, and `glms` each trait's GLM.
`block` takes a block of variants through `missing_calls`, which finds each variant a null model for
the people who have a call, and through `variants`, which gives its tests and effects. The
arithmetic runs in kernels on the device, whose sizes come from `tiling`.
"""

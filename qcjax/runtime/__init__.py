"""How numerical code is run: compiling and its cache, padded chunks, threads and devices.

Nothing here knows any statistics. These words recur:

- A *kernel* is a function that XLA has compiled for arrays of particular shapes. A *launch* is one
  call of it.
- A *chunk* is a set of groups, padded to one *width* and held in arrays of shape (slots, groups).
  Each entry of such an array is a *cell*: either a row of the table or padding.
- The *host* is the Python process with its NumPy arrays, as opposed to a JAX *device*.
"""

"""Start values, MM, Newton and L-BFGS. Only this layer imports jaxopt."""

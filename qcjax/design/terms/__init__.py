"""From a formula to the columns of its terms."""

"""Each trait's own GLM, without a variant and with one."""

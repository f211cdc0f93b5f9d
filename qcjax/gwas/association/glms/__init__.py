"""Each trait's generalized linear model (GLM), fitted without a variant and with one."""

# Fits with a formula for the dispersion, by nlme and glmmTMB, for tests/families/test_dispersion.py:
#
#     Rscript benchmarks/shared/dispersion_peers.R > tests/families/dispersion_fits.json
#
# Each fit gives its loglikelihood, then the coefficients of the mean, the zeros and the dispersion.
suppressPackageStartupMessages({
  library(nlme)
  library(glmmTMB)
})

# The MMRM. varIdent gives each visit's SD as a ratio to that of the first.
mmrm <- function(formula, data) {
  data$visit <- as.integer(factor(data$age))
  fit <- gls(formula, data,
    correlation = corSymm(form = ~ visit | Subject), weights = varIdent(form = ~ 1 | visit),
    method = "ML", control = glsControl(tolerance = 1e-10, msTol = 1e-10, msMaxIter = 500)
  )
  ratios <- coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
  log_sd <- log(fit$sigma * ratios[order(as.integer(names(ratios)))])
  c(logLik(fit), coef(fit), log_sd[1], log_sd[-1] - log_sd[1])
}

tmb <- function(..., scale = 1) {
  fit <- glmmTMB(...)
  stopifnot(fit$fit$convergence == 0)
  c(logLik(fit), fixef(fit)$cond, fixef(fit)$zi, scale * fixef(fit)$disp)
}

# Older releases of glmmTMB model the log of a Gaussian's variance, and newer ones that of its SD.
probe <- glmmTMB(distance ~ 1, Orthodont)
to_sd <- log(sigma(probe)) / unname(fixef(probe)$disp)

growth <- as.data.frame(Orthodont)
growth$Sex <- as.character(growth$Sex)
ticks <- lme4::grouseticks
fits <- list(
  mmrm = mmrm(distance ~ Sex * age, growth),
  mmrm_with_gaps = mmrm(distance ~ Sex * age, growth[seq_len(nrow(growth)) %% 7 != 0, ]),
  gaussian_mixed = tmb(distance ~ age + (1 | Subject), growth, dispformula = ~Sex, scale = to_sd),
  gamma = tmb(distance ~ age, growth, Gamma("log"), dispformula = ~Sex),
  beta = tmb(I(distance / 40) ~ age, growth, beta_family(), dispformula = ~Sex),
  negative_binomial = tmb(TICKS ~ cHEIGHT, ticks, nbinom2, dispformula = ~YEAR),
  zero_inflated = tmb(TICKS ~ cHEIGHT, ticks, nbinom2, ziformula = ~cHEIGHT, dispformula = ~YEAR)
)
numbers <- sapply(fits, function(fit) paste(sprintf("%.6f", fit), collapse = ", "))
cat("{\n", paste0(' "', names(fits), '": [', numbers, "]", collapse = ",\n"), "\n}\n", sep = "")

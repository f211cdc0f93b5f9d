# Usage: Rscript many_effect_peers.R TABLE.csv PEER FAMILY FORMULA ZERO
# PEER is lmer, reml (lmer's), glmer, glmmTMB or clmm. Each value of the column `replicate` is fitted
# apart. For each, prints a line of five parts: the seconds, the CPU seconds, the loglikelihood and
# whether it converged; the coefficients; their standard errors; those of glmmTMB's parameters for
# the effects; and the effects' SDs, by name.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[2]
suppressMessages(library(lme4))
if (peer == "glmmTMB") suppressMessages(library(glmmTMB))
# Python sorts labels in this way, so both take the same level for the baseline.
invisible(Sys.setlocale("LC_COLLATE", "C"))
tables <- read.csv(arguments[1], stringsAsFactors = TRUE)
model <- as.formula(arguments[4])
for (bar in findbars(model)) for (name in all.vars(bar[[3]])) tables[[name]] <- factor(tables[[name]])
if (peer == "clmm") tables[[all.vars(model)[1]]] <- ordered(tables[[all.vars(model)[1]]])
family <- switch(arguments[3], gaussian = gaussian(), poisson = poisson(), gamma = Gamma("log"),
                 negative_binomial = glmmTMB::nbinom2(), binomial())

fit_with <- function(model, table, family, zero = ~0) {
  fit <- suppressMessages(suppressWarnings(switch(peer,
    lmer = lmer(model, table, REML = FALSE), reml = lmer(model, table),
    glmer = glmer(model, table, family), clmm = ordinal::clmm(model, data = table),
    glmmTMB = glmmTMB(model, table, family, ziformula = zero))))
  found <- coef(summary(fit))
  list(fit = fit, coefficients = if (peer == "glmmTMB") found$cond else found)
}

# A small fit loads the peer's code, so that the times are warm.
response <- switch(peer, clmm = "ordered(Days %/% 4)", glmer = "Reaction > 300", "Reaction")
invisible(fit_with(as.formula(paste(response, "~ (1 | Subject)")), sleepstudy,
                   if (peer == "glmer") binomial() else gaussian()))

for (table in split(tables, tables$replicate)) {
  time <- system.time(found <- fit_with(model, table, family, as.formula(arguments[5])), FALSE)
  fit <- found$fit
  covariances <- switch(peer, glmmTMB = VarCorr(fit)$cond, clmm = ordinal::VarCorr(fit), VarCorr(fit))
  sds <- unlist(lapply(names(covariances), function(name) {
    sprintf("%s|%s=%.10g", rownames(covariances[[name]]), name, sqrt(diag(covariances[[name]])))
  }))
  converged <- switch(peer, glmmTMB = fit$fit$convergence == 0 && fit$sdr$pdHess,
                      clmm = fit$optRes$convergence == 0, fit@optinfo$conv$opt == 0)
  loglik <- if (peer == "glmmTMB") -fit$fit$objective else logLik(fit)
  errors <- if (peer == "glmmTMB") sqrt(abs(diag(fit$sdr$cov.fixed)))[names(fit$fit$par) == "theta"]
  show <- function(values) paste(sprintf("%.12g", values), collapse = " ")
  cat(show(c(time[["elapsed"]], time[[1]] + time[[2]], loglik, converged)),
      show(found$coefficients[, 1]), show(found$coefficients[, 2]), show(errors),
      paste(sds, collapse = " "), sep = ";")
  cat("\n")
}

# Usage: Rscript mixed_peers.R TABLE.csv FAMILY TERMS RANDOM...
# TABLE has the columns y, id and t. RANDOM is "1", "1 + t" or "ar1".
# For each RANDOM and each peer, prints a line: the two, the seconds, the peer's own loglikelihood,
# the exact one at its estimates, its number of parameters, its coefficients, and its effects' SDs.
suppressMessages({library(lme4); library(glmmTMB)})
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
table$visit <- factor(table$t)
name <- arguments[2]
family <- switch(name, gaussian = gaussian(), poisson = poisson(), negative_binomial = nbinom2(),
                 gamma = Gamma("log"), binomial())
response <- if (name == "binomial") "cbind(y, size - y)" else "y"
size <- if (name == "binomial") table$size else rep(1, nrow(table))

log_density <- function(rows, eta, spread) {
  y <- table$y[rows]
  switch(name, gaussian = dnorm(y, eta, spread, log = TRUE),
         poisson = dpois(y, exp(eta), log = TRUE),
         negative_binomial = dnbinom(y, size = spread, mu = exp(eta), log = TRUE),
         gamma = dgamma(y, spread^-2, scale = exp(eta) * spread^2, log = TRUE),
         dbinom(y, size[rows], plogis(eta), log = TRUE))
}

# The trapezoid rule about each group's mode. Laplace's value is not exact, and with nAGQ above 1
# glmer leaves out a constant.
exact <- function(eta, random, covariance, spread) {
  parts <- eigen(covariance)
  q <- nrow(covariance)
  loadings <- model.matrix(as.formula(paste("~", random)), table) %*%
    parts$vectors %*% diag(sqrt(pmax(parts$values, 0)), q)
  step <- if (q == 1) 0.1 else 0.4
  grid <- t(as.matrix(expand.grid(rep(list(seq(-14, 14, step)), q))))
  sum(sapply(split(seq_len(nrow(table)), table$id), function(rows) {
    joint <- function(v) {
      moved <- eta[rows] + loadings[rows, , drop = FALSE] %*% v
      colSums(matrix(log_density(rows, moved, spread), length(rows))) + colSums(dnorm(v, log = TRUE))
    }
    top <- optim(numeric(q), function(v) -joint(matrix(v)), method = "BFGS", hessian = TRUE)
    root <- solve(chol(top$hessian))
    log(sum(exp(joint(top$par + root %*% grid) + top$value)) * det(root) * step^q) - top$value
  }))
}

for (random in arguments[-(1:3)]) for (peer in c("lme4", "glmmTMB")) {
  if (peer == "lme4" && (random == "ar1" || name %in% c("negative_binomial", "gamma"))) next
  term <- if (random == "ar1") "(1 | id) + ar1(0 + visit | id)" else paste("(", random, "| id)")
  model <- as.formula(paste(response, "~", arguments[3], "+", term))
  seconds <- system.time(fit <- try(silent = TRUE, suppressMessages(suppressWarnings(
    if (peer == "glmmTMB") glmmTMB(model, table, family = family)
    else if (name == "gaussian") lmer(model, table, REML = FALSE)
    else glmer(model, table, family = family, nAGQ = if (random == "1") 25 else 1)
  ))))[["elapsed"]]
  if (inherits(fit, "try-error")) next
  beta <- if (peer == "lme4") fixef(fit) else fixef(fit)$cond
  covariance <- (if (peer == "lme4") VarCorr(fit) else VarCorr(fit)$cond)[[1]]
  if (random == "ar1") covariance <- VarCorr(fit)$cond[[2]][1, 1, drop = FALSE]
  eta <- model.matrix(as.formula(paste("~", arguments[3])), table) %*% beta
  value <- if (random == "ar1") NA else exact(eta, random, covariance, sigma(fit))
  numbers <- c(seconds, logLik(fit), value, attr(logLik(fit), "df"), beta, sqrt(diag(covariance)))
  cat(random, peer, format(numbers, digits = 12), sep = ";", fill = 1e4)
}

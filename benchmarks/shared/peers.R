# Usage: Rscript peers.R TABLE.csv PEER FAMILY FORMULA
# Prints a line for each value of the column `rep`: the seconds, then the coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
peer <- arguments[2]
suppressMessages(library(peer, character.only = TRUE))
family <- switch(arguments[3], poisson = poisson(), bernoulli = binomial(),
                 gaussian = gaussian(), negative_binomial = glmmTMB::nbinom2())
model <- as.formula(paste(arguments[4], "+ (1 | id)"))
fitter <- if (peer == "lme4") glmer else glmmTMB

fit_one <- function(rows) {
  fit <- suppressMessages(suppressWarnings(fitter(model, rows, family = family)))
  suppressWarnings(vcov(fit))
  if (peer == "lme4") fixef(fit) else fixef(fit)$cond
}

# The first call loads code, which the times leave out.
invisible(fit_one(head(table, 200)))
for (rows in split(table, table$rep)) {
  seconds <- system.time(coefficients <- fit_one(rows))[["elapsed"]]
  cat(seconds, coefficients, "\n")
}

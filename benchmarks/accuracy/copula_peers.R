# nlme's gls, by maximum likelihood, for a table with the columns y, id and t and a formula.
# Prints a line for each correlation structure: its name and the loglikelihood, or NA.
suppressMessages(library(nlme))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
table$visit <- as.integer(factor(table$t))
structures <- list(exchangeable = corCompSymm(form = ~ 1 | id), ar1 = corCAR1(form = ~ t | id))
# gls has no sum of correlations. With a nugget, corExp lacks only the part that all visits share.
structures[["exchangeable+ar1"]] <- corExp(form = ~ t | id, nugget = TRUE)
if (max(table$visit) <= 12) structures$unstructured <- corSymm(form = ~ visit | id)
for (name in names(structures)) {
  fit <- try(gls(as.formula(arguments[2]), table, structures[[name]], method = "ML"), silent = TRUE)
  cat(name, if (inherits(fit, "try-error")) "nan" else sprintf("%.6f", logLik(fit)), "\n")
}

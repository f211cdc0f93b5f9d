# Usage: Rscript afternoon.R FOLDER. Prints the seconds that glmmTMB takes to fit and summarize
# each table that FOLDER/cases.csv lists, with a random intercept.
suppressMessages(library(glmmTMB))
folder <- commandArgs(TRUE)[1]
cases <- read.csv(file.path(folder, "cases.csv"))
tables <- lapply(seq_len(nrow(cases)), function(k) read.csv(file.path(folder, paste0(k - 1, ".csv"))))
cat(system.time(for (k in seq_len(nrow(cases))) {
  name <- cases$family[k]
  family <- switch(name, gaussian = gaussian(), poisson = poisson(), negative_binomial = nbinom2(),
                   gamma = Gamma("log"), binomial())
  response <- if (name == "binomial") "cbind(y, size - y)" else "y"
  model <- as.formula(paste(response, "~", cases$terms[k], "+ (1 | id)"))
  capture.output(summary(suppressWarnings(glmmTMB(model, tables[[k]], family = family))))
})[["elapsed"]])

# glmmTMB's and ordinal's fits to the tables in a folder. Prints a line for each: its name, its
# loglikelihood, and its coefficients.
suppressMessages({library(glmmTMB); library(ordinal)})
folder <- commandArgs(TRUE)[1]
table_of <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
show <- function(name, fit, values) cat(name, sprintf("%.6f", c(logLik(fit), values)), "\n")
inflated <- function(name, ...) {
  fit <- glmmTMB(...)
  show(name, fit, c(fixef(fit)$cond, fixef(fit)$zi))
}

articles <- table_of("articles")
inflated("poisson", art ~ fem + ment, articles, poisson, ziformula = ~ment)
inflated("negative_binomial", art ~ fem + ment, articles, nbinom2, ziformula = ~ment)
inflated("gamma", art ~ fem + ment, articles, ziGamma("log"), ziformula = ~ment)
inflated("beta", art / 20 ~ fem + ment, articles, beta_family(), ziformula = ~ment)
inflated("binomial", cbind(art, 20 - art) ~ fem + ment, articles, binomial, ziformula = ~ment)

wine <- transform(table_of("wine"), rating = ordered(rating), judge = factor(judge))
for (link in c("logit", "probit")) {
  fit <- clm(rating ~ temp + contact, data = wine, link = link)
  show(link, fit, c(fit$beta, fit$alpha))
  fit <- clmm(rating ~ temp + contact + (1 | judge), data = wine, link = link, nAGQ = 25)
  show(paste0(link, ",mixed"), fit, c(fit$beta, fit$alpha))
}

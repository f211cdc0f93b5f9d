# Writes reml_expected.csv, which test_reml.py reads. Run it in this folder:
#   Rscript reml_expected.R
# The stored values are from lme4 1.1.31, lmerTest 3.1.3, nlme 3.1.162 and emmeans 1.8.4.
suppressPackageStartupMessages({library(nlme); library(lmerTest)})

# Factors get their levels in alphabetical order, as they do when pandas reads them as text.
plain <- function(table) {
  as.data.frame(lapply(table, function(x) if (is.factor(x)) factor(as.character(x)) else x))
}
ragged <- function(table) table[(seq_len(nrow(table)) - 1)^2 %% 11 != 3, ]
rows <- list()
keep <- function(case, ...) {
  found <- list(...)
  for (name in names(found)) {
    rows[[length(rows) + 1]] <<- data.frame(case, quantity = name, value = signif(found[[name]], 10))
  }
}
common <- function(case, fit, table) {
  keep(case, loglik = c(logLik(fit)), aic = AIC(fit), coef = unname(table[, 1]), se = unname(table[, 2]))
}

# With three or more coefficients, the last two are tested jointly, and so is their difference.
by_lmer <- function(case, formula, table) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(lmer(formula, table, control = control))
  coefficients <- coef(summary(fit))
  common(case, fit, coefficients)
  parts <- as.data.frame(VarCorr(fit))
  keep(case, bic = BIC(fit), df = unname(coefficients[, "df"]), p = unname(coefficients[, 5]),
       sds = sort(parts$sdcor[is.na(parts$var2)]))
  if ((p <- nrow(coefficients)) > 2) {
    last <- diag(p)[c(p - 1, p), ]
    joint <- contestMD(fit, last)
    keep(case, f = joint[["F value"]], f_df = joint$DenDF, f_p = joint[["Pr(>F)"]],
         difference_p = contest1D(fit, last[1, ] - last[2, ])[["Pr(>|t|)"]])
  }
  invisible(fit)
}
by_nlme <- function(case, fit) common(case, fit, summary(fit)$tTable)

sleep <- plain(lme4::sleepstudy)
chicks <- plain(ChickWeight)
by_lmer("slope", Reaction ~ Days + (Days | Subject), sleep)
by_lmer("uncorrelated", Reaction ~ Days + (Days || Subject), ragged(sleep))
by_lmer("three", Reaction ~ Days + I(Days^2) + (Days + I(Days^2) | Subject), ragged(sleep))
by_lmer("boundary", Yield ~ 1 + (1 | Batch), plain(lme4::Dyestuff2))
by_lmer("offset", Reaction ~ Days + I(2 * Days) + offset(Days^2) + (1 | Subject), ragged(sleep))
fit <- by_lmer("chicks", weight ~ Time * Diet + (1 | Chick), chicks)
new <- data.frame(Time = c(0, 40), Diet = factor(c(1, 3), 1:4))
means <- contest(fit, model.matrix(~ Time * Diet, new), joint = FALSE)
keep("chicks", predicted_lower = means$lower)
shares <- c(table(chicks$Diet)[2:4]) / nrow(chicks)
keep("chicks", slope_lower = contest1D(fit, c(0, 1, 0, 0, 0, shares), confint = TRUE)$lower)

diets <- suppressMessages(emmeans::emmeans(fit, "Diet", lmer.df = "satterthwaite"))
differences <- summary(pairs(diets, adjust = "none"))
keep("chicks", means_df = summary(diets)$df, pairs_df = differences$df, pairs_p = differences$p.value)
# anova() of qcjax holds numbers at their means, and that of lmerTest at 0.
terms <- anova(lmer(weight ~ Time * Diet + (1 | Chick), transform(chicks, Time = Time - mean(Time))))
keep("chicks", anova_f = terms[["F value"]], anova_df = terms$DenDF)

by_lmer("pastes", strength ~ 1 + (1 | batch / cask), plain(lme4::Pastes))
by_lmer("penicillin", diameter ~ 1 + (1 | plate) + (1 | sample), plain(lme4::Penicillin))
fit <- by_lmer("oats", yield ~ nitro + Variety + (1 | Block / Variety), plain(Oats))
keep("oats", anova_p = anova(fit)[["Pr(>F)"]])
by_lmer("ragged oats", yield ~ nitro + Variety + (nitro | Block) + (1 | Block:Variety), ragged(plain(Oats)))

teeth <- ragged(transform(plain(Orthodont), visit = (age - 6) / 2))
growth <- distance ~ age * Sex
by_nlme("independent", gls(growth, teeth))
by_nlme("exchangeable", gls(growth, teeth, corCompSymm(form = ~ 1 | Subject)))
by_nlme("ar1", gls(growth, teeth, corAR1(form = ~ visit | Subject)))
by_nlme("unstructured", gls(growth, teeth, corSymm(form = ~ visit | Subject), varIdent(form = ~ 1 | visit)))
by_nlme("dispersion", lme(growth, teeth, ~ 1 | Subject, weights = varIdent(form = ~ 1 | Sex)))

# Several outcomes are one long response, with coefficients and a variance for each.
stacked <- function(table, names) {
  table$row <- seq_len(nrow(table))
  parts <- lapply(seq_along(names), function(k) cbind(table, k = k, y = table[[names[k]]]))
  long <- transform(do.call(rbind, parts), trait = factor(k))
  long[!is.na(long$y), c("y", "k", "trait", "row", "Wind", "Month")]
}
air <- stacked(airquality, c("Ozone", "Temp"))
each <- y ~ 0 + trait + trait:Wind
by_trait <- function(case, fit) common(case, fit, summary(fit)$tTable[c(1, 3, 2, 4), ])
by_trait("traits", gls(each, air, corSymm(form = ~ k | row), varIdent(form = ~ 1 | trait)))
by_trait("repeated traits", lme(each, air, ~ 0 + trait | Month, weights = varIdent(form = ~ 1 | trait),
                                control = lmeControl(msMaxIter = 500)))

write.csv(do.call(rbind, rows), "reml_expected.csv", row.names = FALSE, quote = FALSE)

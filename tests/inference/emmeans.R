# Writes trial.csv, a simulated trial, and emmeans.json, which holds R's results for it.
# Run it in this folder: Rscript emmeans.R
suppressMessages({ library(emmeans); library(nlme); library(splines) })
set.seed(1)
n <- 90
people <- data.frame(
  id = 1:n, arm = sample(c("a", "b", "c"), n, TRUE, c(0.45, 0.3, 0.25)),
  sex = sample(c("F", "M"), n, TRUE, c(0.65, 0.35)), age = round(rnorm(n, 50, 10)), u = rnorm(n)
)
d <- merge(people, data.frame(t = 1:3))
d <- d[order(d$id, d$t), ][runif(3 * n) > 0.1, ]
rows <- nrow(d)
eta <- with(d, 0.3 * (arm == "b") + 0.4 * (arm == "c") * (sex == "M") + 0.02 * (age - 50) + 0.1 * t)
d$days <- sample(5:15, rows, TRUE)
d$y <- round(eta + d$u + rnorm(rows, 0, 0.5 + 0.2 * d$t), 3)
d$count <- rpois(rows, 0.3 * d$days * exp(eta + 0.3 * d$u))
d$zeros <- d$count * rbinom(rows, 1, ifelse(d$sex == "M", 0.6, 0.8))
d$grade <- findInterval(2 * eta + rlogis(rows), c(-0.3, 1, 2)) + 1
write.csv(d[names(d) != "u"], "trial.csv", row.names = FALSE, quote = FALSE)

d <- transform(d, arm = factor(arm), sex = factor(sex), visit = factor(t), centred = age - mean(age))
options(contrasts = c("contr.sum", "contr.poly"))
emm_options(msg.interaction = FALSE, lmer.df = "asymptotic")
tight <- glm.control(epsilon = 1e-12)
numbers <- function(x, ...) {
  s <- summary(x, infer = TRUE, ...)
  limits <- grep("LCL|lower", names(s))
  list(estimate = s[[attr(s, "estName")]], std_error = s$SE, lower = s[[limits]],
       upper = s[[limits + 1]], p_value = s$p.value)
}
# joint_tests rounds its F ratios to three decimals.
terms_of <- function(model, ...) {
  s <- joint_tests(model, ...)
  list(term = s[[1]], df = s$df1, statistic = s$F.ratio * s$df1)
}
out <- list(versions = sapply(
  c("emmeans", "car", "lme4", "nlme", "glmmTMB", "ordinal"),
  function(p) as.character(packageVersion(p)), simplify = FALSE
))

m <- glm(count ~ arm * sex + arm * age, poisson, d, offset = log(days), control = tight)
centred <- update(m, . ~ arm * sex + arm * centred)
car <- car::Anova(centred, type = 3, test.statistic = "Wald")[-1, ]
grid <- ref_grid(m, offset = log(10))
by_sex <- emmeans(grid, ~ arm | sex)
out$poisson <- list(
  # joint_tests fails on a model with an offset, in emmeans 1.8.4.
  joint_tests = terms_of(glm(count ~ arm * sex + arm * age, poisson, d, control = tight)),
  car = list(term = rownames(car), df = car$Df, statistic = car$Chisq, p_value = car[[3]]),
  equal = numbers(emmeans(grid, ~arm)),
  observed = numbers(emmeans(grid, ~arm, weights = "proportional")),
  at = numbers(emmeans(m, ~ age | arm, at = list(age = c(40, 60)), offset = log(10))),
  cells = numbers(by_sex, type = "response"),
  response = numbers(emmeans(regrid(by_sex), ~arm)),
  differences = numbers(contrast(emmeans(regrid(by_sex), ~arm), "revpairwise"), adjust = "none"),
  simultaneous = numbers(contrast(by_sex, "revpairwise"), adjust = "mvt"),
  holm = numbers(contrast(by_sex, "revpairwise"), adjust = "holm"),
  ratios = numbers(contrast(by_sex, "trt.vs.ctrl", ref = 2), type = "response", adjust = "mvt")
)

gap <- subset(d, arm != "c" | sex != "M")
# With the tight tolerance, glm would miss the aliased column.
m <- glm(count ~ arm * sex + visit, poisson, gap, control = glm.control(epsilon = 1e-9))
out$empty <- list(
  joint_tests = terms_of(m), arm = numbers(emmeans(m, ~arm)),
  visits = numbers(contrast(emmeans(m, ~visit), "revpairwise"), adjust = "none")
)

m <- glm(count ~ sex * bs(age, df = 4) + log(days), poisson, d, control = tight)
out$spline <- list(
  means = numbers(emmeans(m, ~ age | sex, at = list(age = c(40, 60)))),
  sex = numbers(contrast(emmeans(m, ~sex), "revpairwise"))
)

m <- lme4::lmer(y ~ arm * sex + age + (1 | id), d, REML = FALSE)
out$lmer <- list(joint_tests = terms_of(m), means = numbers(emmeans(m, ~ arm | sex)))

m <- gls(y ~ arm * visit, d, corSymm(form = ~ t | id), varIdent(form = ~ 1 | visit), method = "ML")
# gls inflates its covariance by rows / (rows - coefficients), which this undoes.
means <- emmeans(m, ~ arm | visit, mode = "df.error", vcov. = vcov(m) * (rows - 9) / rows)
out$gls <- list(contrasts = numbers(contrast(means, "trt.vs.ctrl"), adjust = "none"))

# glmmTMB takes its Hessian by differences, which need age in a larger unit to be accurate.
decades <- transform(d, age = centred / 10)
m <- glmmTMB::glmmTMB(zeros ~ arm + sex + age, decades, poisson, ziformula = ~sex)
zero <- car::Anova(m, type = 3, component = "zi")
cells <- expand.grid(arm = levels(d$arm), sex = levels(d$sex), age = 0)
predicted <- predict(m, cells, type = "response", se.fit = TRUE)
out$zeros <- list(
  joint_tests = terms_of(m), zero_sex = zero["sex", "Chisq"], link = numbers(emmeans(m, ~arm)),
  response = list(estimate = unname(predicted$fit), std_error = unname(predicted$se.fit))
)

m <- ordinal::clm(rank ~ arm * sex + age, data = transform(d, rank = factor(grade)))
out$ordinal <- list(
  joint_tests = terms_of(m), link = numbers(emmeans(m, ~arm)),
  response = numbers(emmeans(m, ~arm, mode = "mean.class")),
  probabilities = predict(m, data.frame(arm = "b", sex = "M", age = 60), se.fit = TRUE, interval = TRUE)
)
out$ordinal$probabilities <- lapply(out$ordinal$probabilities, as.vector)
writeLines(jsonlite::toJSON(out, digits = I(9), na = "null", auto_unbox = TRUE, pretty = TRUE), "emmeans.json")

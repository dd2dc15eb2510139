# Writes glmer.json: the fits of lme4, glmmTMB and ordinal to the simulated rows of glmer.csv, which it also writes.
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(jsonlite)})
set.seed(1)
d <- expand.grid(t = 0:5 / 5, id = 1:60)
d$site <- (d$id - 1) %/% 4
d$item <- sample(15, nrow(d), replace = TRUE)
d$arm <- d$id %% 2
d$days <- sample(1:3, nrow(d), replace = TRUE)
eta <- with(d, 0.5 * t - 0.4 * arm + rnorm(60, 0, 0.8)[id] + rnorm(60, 0, 0.7)[id] * t + rnorm(15, 0, 0.6)[site + 1] + rnorm(15, 0, 0.4)[item])
d$yes <- rbinom(nrow(d), 1, plogis(eta))
d$s <- rbinom(nrow(d), 8, plogis(eta))
d$f <- 8 - d$s
d$n <- rpois(nrow(d), d$days * exp(1 + eta))
d$wide <- rnbinom(nrow(d), mu = exp(2 + eta), size = 4)
d$cost <- signif(rgamma(nrow(d), 5, 5 / exp(eta)), 5)
d$grade <- findInterval(eta + rlogis(nrow(d)), c(-1, 0.2, 1.5))
write.csv(d, "glmer.csv", row.names = FALSE)

# These are the lower triangles of the factors' covariance matrices, in the order of the factors' names.
entries <- function(blocks) unlist(lapply(blocks[order(names(blocks))], function(g) g[lower.tri(g, diag = TRUE)]), use.names = FALSE)
numbers <- function(fit, coef, cov, blocks, ...) list(
  coef = unname(coef), bse = unname(sqrt(diag(as.matrix(cov)))), variances = I(entries(blocks)), llf = as.numeric(logLik(fit)), ...
)
of_glmer <- function(formula, family, nodes = 1) {
  fit <- glmer(formula, d, family, nAGQ = nodes)
  numbers(fit, fixef(fit), vcov(fit), VarCorr(fit))
}
of_tmb <- function(formula, family) {
  fit <- glmmTMB(formula, d, family)
  numbers(fit, fixef(fit)$cond, vcov(fit)$cond, VarCorr(fit)$cond, sigma = sigma(fit))
}
of_clmm <- function(formula, link, nodes = 1) {
  fit <- clmm(formula, data = d, link = link, nAGQ = nodes)
  slopes <- names(fit$beta)
  numbers(fit, fit$beta, vcov(fit)[slopes, slopes], VarCorr(fit), thresholds = unname(fit$alpha), threshold_errors = unname(sqrt(diag(vcov(fit)))[1:3]))
}
write_json(list(
  logit = of_glmer(yes ~ t + arm + (1 | id), binomial, 25),
  probit = of_glmer(yes ~ t + arm + (1 | id), binomial("probit"), 25),
  cloglog = of_glmer(cbind(s, f) ~ t + arm + (1 | id), binomial("cloglog"), 25),
  poisson = of_glmer(n ~ t + arm + offset(log(days)) + (1 | id), poisson, 25),
  ordinal = of_clmm(factor(grade) ~ t + arm + (1 | id), "logit", 25),
  slope = of_glmer(n ~ t + arm + offset(log(days)) + (t | id), poisson),
  by_row = of_glmer(wide ~ t + arm + (1 | id) + (1 | id:t), poisson),
  crossed = of_glmer(cbind(s, f) ~ t + arm + (1 | id) + (1 | item), binomial),
  negative_binomial = of_tmb(wide ~ t + arm + (1 | site) + (1 | id), nbinom2),
  gamma = of_tmb(cost ~ t + arm + (t | id), Gamma("log")),
  ordinal_nested = of_clmm(factor(grade) ~ t + arm + (1 | site) + (1 | id), "probit")
), "glmer.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)

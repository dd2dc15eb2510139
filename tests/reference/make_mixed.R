# Writes mixed.json. Run from this folder: Rscript make_mixed.R
suppressMessages({library(lme4); library(nlme); library(jsonlite)})
d <- read.csv("nested.csv")
left <- d[d$eye == "left", ]
out <- list(versions = sapply(c("lme4", "nlme"), function(name) as.character(packageVersion(name)), simplify = FALSE))

by_lme4 <- function(random, data, reml = TRUE) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
  fit <- lmer(as.formula(paste("y ~ t + arm + x +", random)), data, REML = reml, control = control)
  list(params = unname(fixef(fit)), bse = unname(sqrt(diag(as.matrix(vcov(fit))))),
       variances = I(sort(as.data.frame(VarCorr(fit))$vcov)), fitted = unname(fitted(fit))[1:12])
}
out$intercept <- by_lme4("(1 | patient)", d)
out$slopes <- by_lme4("(t | patient)", d)
out$slopes_ml <- by_lme4("(t | patient)", d, FALSE)
out$uncorrelated <- by_lme4("(t || patient)", d)
out$nested <- by_lme4("(1 | patient / eye)", d)
out$nested_slopes <- by_lme4("(t | patient) + (1 | patient:eye)", d)
out$inner_slopes <- by_lme4("(1 | patient) + (1 | patient:eye) + (0 + t | patient:eye)", d)
out$boundary <- by_lme4("(x | patient)", left)

by_nlme <- function(random, data, groups) {
  control <- lmeControl(msMaxIter = 500, tolerance = 1e-12, msTol = 1e-14, niterEM = 100)
  fit <- lme(y ~ t + arm + x, data, random, corAR1(form = as.formula(paste("~ t |", groups))), control = control)
  parts <- lapply(pdMatrix(fit$modelStruct$reStruct), function(m) m[lower.tri(m, TRUE)] * fit$sigma^2)
  list(params = unname(fixef(fit)), bse = unname(sqrt(diag(vcov(fit)))), variances = I(sort(unname(c(unlist(parts), fit$sigma^2)))),
       serial = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)), fitted = as.numeric(fitted(fit))[1:12])
}
out$ar1 <- by_nlme(~ 1 | patient, left, "patient")
out$slopes_ar1 <- by_nlme(~ t | patient, left, "patient")
out$nested_ar1 <- by_nlme(list(patient = ~ t, eye = ~ 1), d, "patient / eye")
writeLines(toJSON(out, auto_unbox = TRUE, digits = 10, pretty = TRUE), "mixed.json")

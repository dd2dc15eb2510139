# Writes reference.json. Run from this folder: Rscript make_reference.R
suppressMessages({library(geepack); library(robustbase); library(clubSandwich); library(quantreg); library(jsonlite)})
d <- read.csv("unbalanced.csv")
terms <- ~ arm + t + x
model <- function(response) update(terms, paste(response, "~ ."))
out <- list(versions = sapply(c("geepack", "robustbase", "clubSandwich", "quantreg"),
                              function(name) as.character(packageVersion(name)), simplify = FALSE))

for (structure in c("independence", "exchangeable")) {
  fit <- geeglm(model("y"), id = subject, data = d, corstr = structure, control = geese.control(epsilon = 1e-10))
  out[[structure]] <- list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), alpha = unname(fit$geese$alpha))
}

linear <- lm(model("y"), d)
cr2 <- vcovCR(linear, cluster = d$subject, type = "CR2")
each <- coef_test(linear, cr2, test = "Satterthwaite")
htz <- function(columns) {
  test <- Wald_test(linear, constrain_zero(columns), cr2, test = "HTZ")
  list(columns = I(columns - 1), F = test$Fstat, df_denom = test$df_denom, pvalue = test$p_val)
}
out$cr2 <- list(bse = each$SE, df = each$df_Satt, pvalues = each$p_Satt, htz = list(htz(2:3), htz(2:5)))
out$cr3 <- list(bse = unname(sqrt(diag(vcovCR(linear, cluster = d$subject, type = "CR3")))))

out$median <- list(objective = sum(abs(resid(rq(model("y"), data = d)))),
                   weighted = sum(d$weight * abs(d$y - fitted(rq(model("y"), data = d, weights = weight)))))

control <- glmrobMqle.control(acc = 1e-12, maxit = 1000)
robust <- function(response, family) unname(coef(glmrob(model(response), family, d, control = control)))
out$glmrob <- list(poisson = robust("count", poisson), binary = robust("binary", binomial),
                   binomial = robust("cbind(successes, trials - successes)", binomial),
                   gamma = robust("amount", Gamma(link = "log")))
write_json(out, "reference.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)

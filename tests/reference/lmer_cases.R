# lmerTest's tables for the generated mixed models. Usage: Rscript lmer_cases.R cases.csv fits.json
suppressMessages(library(lmerTest))
paths <- commandArgs(TRUE)
cases <- read.csv(paths[1], stringsAsFactors = TRUE)
control <- lmerControl(optimizer = "bobyqa", check.nobs.vs.nRE = "ignore", optCtrl = list(rhoend = 1e-9, maxfun = 1e5))
fits <- lapply(split(cases, cases$case), function(data) {
  formula <- as.formula(gsub("C(", "factor(", as.character(data$formula[1]), fixed = TRUE))
  tryCatch(suppressMessages(suppressWarnings({
    fit <- lmer(formula, data, control = control)
    table <- coef(summary(fit))
    list(t = sort(unname(table[, "t value"])), df = unname(table[order(table[, "t value"]), "df"]),
         llf = as.numeric(logLik(fit)), singular = isSingular(fit))
  })), error = function(error) NULL)
})
jsonlite::write_json(fits, paths[2], digits = 7, auto_unbox = TRUE)

# Fits each case of a CSV file with mmrm, and writes the figures as JSON. make_mmrm_cases.py calls it.
suppressMessages(library(mmrm))
arguments <- commandArgs(trailingOnly = TRUE)
cases <- jsonlite::fromJSON(arguments[1])

figures <- function(formula, path, reml, order) {
  data <- if (path == "bcva_data") bcva_data else read.csv(path, stringsAsFactors = TRUE)
  if (order != "") {
    visit <- strsplit(order, " ")[[1]]
    data[[visit[1]]] <- reorder(factor(data[[visit[1]]]), data[[visit[2]]])
  }
  for (name in intersect(c("id", "PATIENT", "ARMCD"), names(data))) data[[name]] <- factor(data[[name]])
  # The default optimiser stops early enough to show in the fourth digit.
  fit <- function(...) mmrm(as.formula(formula), data, reml = reml, optimizer = c("nlminb", "BFGS"), ...)
  table <- function(model) {
    slopes <- diag(length(coef(model)))[-1, , drop = FALSE]
    test <- df_md(model, slopes)
    rows <- coef(summary(model))[order(coef(model)), ]
    list(coef = rows[, 1], bse = rows[, 2], df = rows[, 3], f = test$f_stat, f_df = test$denom_df)
  }
  model <- fit()
  found <- list(llf = as.numeric(logLik(model)), aic = AIC(model), bic = BIC(model), satterthwaite = table(model))
  if (reml) found$kenward_roger <- table(fit(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"))
  found
}

fits <- lapply(seq_len(nrow(cases)), function(row) {
  tryCatch(suppressMessages(with(cases[row, ], figures(formula, path, reml, order))), error = function(error) NULL)
})
jsonlite::write_json(setNames(fits, cases$name), arguments[2], auto_unbox = TRUE, digits = I(7), null = "null")

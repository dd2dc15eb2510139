# Writes report.json: what mmrm and emmeans give for the tables of a trial's report.
# Run it from this folder, with ROBUSTGEE_DATA set to the folder of antidepressant.csv and fev.csv.
suppressMessages({library(mmrm); library(emmeans); library(jsonlite)})

tables <- function(source, response, arm, reference, base, visit, subject, column) {
  data <- read.csv(file.path(Sys.getenv("ROBUSTGEE_DATA"), paste0(source, ".csv")))
  data <- data.frame(
    y = data[[response]], arm = relevel(factor(data[[arm]]), reference), base = data[[base]],
    visit = factor(data[[visit]]), id = factor(data[[subject]]), column = factor(data[[column]])
  )
  data <- data[!is.na(data$y), ]
  fit <- function(formula) {
    mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear", optimizer = "BFGS",
         optimizer_control = list(reltol = 1e-14, maxit = 2000))
  }
  main <- fit(y ~ (arm + base) * visit + us(visit | id))
  means <- emmeans(main, ~ arm | visit)
  last <- tail(levels(data$visit), 1)
  divided <- emmeans(fit(y ~ base * visit + arm * visit * column + us(visit | id)), ~ arm | column, at = list(visit = last))
  between <- contrast(divided, interaction = "revpairwise", by = NULL)
  list(
    means = as.data.frame(means),
    contrasts = as.data.frame(summary(contrast(means, "trt.vs.ctrl"), infer = TRUE)),
    interaction = as.data.frame(contrast(means, interaction = "revpairwise", by = NULL)),
    subgroups = as.data.frame(contrast(divided, "trt.vs.ctrl")),
    subgroup_interaction = as.data.frame(between)
  )
}

write_json(
  list(
    versions = paste("mmrm", packageVersion("mmrm"), "emmeans", packageVersion("emmeans")),
    antidepressant = tables("antidepressant", "CHANGE", "THERAPY", "PLACEBO", "BASVAL", "VISIT", "PATIENT", "GENDER"),
    fev = tables("fev", "FEV1", "ARMCD", "PBO", "FEV1_BL", "AVISIT", "USUBJID", "SEX")
  ),
  "report.json", digits = 8, dataframe = "columns", auto_unbox = TRUE
)

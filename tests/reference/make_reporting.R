# Writes reporting.json. Run from this folder: Rscript make_reporting.R
suppressMessages({library(geepack); library(emmeans); library(nlme); library(mice); library(jsonlite)})
set.seed(1)
d <- read.csv("unbalanced.csv")
d$phase <- factor(pmin(d$t, 2))
d$odd <- d$subject %% 2
used <- c("geepack", "emmeans", "nlme", "mice")
out <- list(versions = sapply(used, function(name) as.character(packageVersion(name)), simplify = FALSE))

# The estimate, its error, the p-value and the limits of each row, under the normal.
figures <- function(grid, ...) {
  found <- summary(grid, infer = TRUE, df = Inf, ...)
  place <- match("SE", names(found))
  unname(cbind(found[[place - 1]], found$SE, found$p.value, found$asymp.LCL, found$asymp.UCL))
}
responses <- list(gaussian = "y", binomial = "binary", poisson = "count")
for (family in names(responses)) {
  formula <- as.formula(paste(responses[[family]], "~ arm * phase + arm * x + odd"))
  fit <- geeglm(formula, family = family, data = d, id = subject, control = geese.control(epsilon = 1e-12))
  cells <- emmeans(fit, ~ arm | phase)
  arms <- suppressMessages(emmeans(fit, ~ arm, at = list(x = 0.5)))
  slopes <- emtrends(fit, ~ arm, "x")
  tests <- joint_tests(fit, df = Inf)
  out[[family]] <- list(
    link = figures(cells), response = figures(cells, type = "response"), arms = figures(arms),
    slopes = figures(slopes), slope_pairs = figures(contrast(slopes, "revpairwise"), adjust = "none"),
    tukey = figures(contrast(cells, "revpairwise"), adjust = "tukey"),
    holm = figures(contrast(cells, "consec"), adjust = "holm"),
    dunnett = figures(contrast(cells, "trt.vs.ctrl"), adjust = "mvt"),
    differences = figures(contrast(regrid(cells), "revpairwise"), adjust = "none"),
    ratios = figures(contrast(cells, "revpairwise"), type = "response", adjust = "none"),
    terms = as.character(tests$`model term`), term_df = tests$df1, term_pvalues = tests$p.value)
}

# Children leave once their distance passes 26 mm.
left <- read.csv("../../robustgee/datasets/dental.csv")
left <- left[ave(left$distance > 26, left$subject, FUN = function(high) cumsum(high) - high) == 0, ]
left$visit <- left$age / 2 - 3
fit <- gls(distance ~ age * male, left, corSymm(form = ~ visit | subject), varIdent(form = ~ 1 | visit))
out$gls <- list(rows = as.integer(rownames(left)) - 1, params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))))

# Rubin's rules for five versions of the response.
fits <- lapply(1:5, function(k) {
  d$z <- d$y + 3 * sin(k * seq_len(nrow(d))) * (seq_len(nrow(d)) %% 4 == 0)
  geeglm(z ~ arm + x, data = d, id = subject)
})
scalar <- function(j, n) pool.scalar(sapply(fits, function(f) coef(f)[j]), sapply(fits, function(f) vcov(f)[j, j]), n, 0)
out$pool <- lapply(1:4, function(j) scalar(j, Inf)[c("qbar", "t", "df", "fmi")])
writeLines(toJSON(out, digits = 9, auto_unbox = TRUE), "reporting.json")

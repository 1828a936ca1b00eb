# Writes validation.json: riskRegression's scores of two fixed risks on the bundled MGUS cohort, at two times.
# Run it from the project's root:
#   Rscript tests/reference/validation.R
library(riskRegression)
library(prodlim)
library(survival)
data <- read.csv("cpkit/datasets/data/mgus2.csv")
times <- c(60.5, 120.5)
risks <- list(
  age = sapply(c(-5, -4.2), function(level) plogis(level + 0.06 * data$age)),
  both = sapply(c(-5.5, -4.6), function(level) plogis(level + 0.065 * data$age + 0.4 * (data$sex == "M")))
)

score <- function(rows, ...) {
  Score(lapply(risks, function(risk) risk[rows, ]), Hist(time, event) ~ 1, data[rows, ], times = times, cause = 2, ...)
}
result <- score(seq_len(nrow(data)), summary = "ipa", se.fit = TRUE)
brier <- result$Brier$score[model != "Null model"][order(model, times)]
brier_gain <- result$Brier$contrasts[reference == "age"][order(times)]

# Version 2022.11.28 gives errors of the AUC that are over twice its spread here, so that spread is kept too.
set.seed(1)
resampled <- replicate(400, {
  score(sample(nrow(data), replace = TRUE), metrics = "auc", se.fit = FALSE)$AUC$score[order(model, times)]$AUC
})

values <- list(
  brier = brier$Brier,
  brier_se = brier$se,
  brier_gain = brier_gain$delta.Brier,
  brier_gain_se = brier_gain$se,
  scaled_brier = brier$IPA,
  auc = result$AUC$score[order(model, times)]$AUC,
  auc_se = result$AUC$score[order(model, times)]$se,
  auc_bootstrap_se = apply(resampled, 1, sd),
  auc_gain = result$AUC$contrasts[order(times)]$delta.AUC,
  auc_gain_bootstrap_se = apply(resampled[3:4, ] - resampled[1:2, ], 1, sd)
)
lines <- sprintf('  "%s": [%s]', names(values), sapply(values, function(v) paste(signif(v, 10), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/reference/validation.json")

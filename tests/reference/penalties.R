# Writes penalties.json, glmnet's answers on the bundled MGUS cohort. Run it from the project's root:
#   Rscript tests/reference/penalties.R
library(survival)
library(glmnet)
data <- mgus2[!is.na(mgus2$mspike), ]
data$time <- ifelse(data$pstat == 1, data$ptime, data$futime)
data$event <- ifelse(data$pstat == 1, 1, 2 * data$death)
male <- as.numeric(data$sex == "M")
x <- cbind(data$age, male, data$mspike, data$mspike^2, data$age * data$mspike)
x <- scale(x, scale = FALSE)  # without centring, glmnet does not converge under strata or delayed entry
row <- seq_len(nrow(data)) - 1
# The times are whole months. glmnet can drop a censored row from a risk set that it is tied with, so it stays longer.
exit <- data$time + 0.01 * (data$event != 2)
death <- Surv(exit, data$event == 2)

fit <- function(lambda, alpha, y = death, ...) {
  as.numeric(coef(glmnet(x, y, family = "cox", lambda = lambda, alpha = alpha, thresh = 1e-20, maxit = 1e7, ...)))
}
glmnet.control(epsnr = 1e-15, mxitnr = 100)
values <- list(
  ridge = fit(0.1, 0),
  lasso = fit(0.02, 1),
  elastic_net = fit(0.03, 0.4),
  weights = fit(0.02, 0.7, weights = 0.5 + row %% 3),
  strata = fit(0.02, 0.7, stratifySurv(death, row %% 2 + 1)),
  entry = fit(0.02, 0.7, Surv((row %% 2) * floor(data$time / 3) + (row %% 2) * 0.5, exit, data$event == 2))
)
lines <- sprintf('  "%s": [%s]', names(values), sapply(values, function(v) paste(signif(v, 10), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/reference/penalties.json")

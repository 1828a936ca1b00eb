# Writes regression.json, R's answers on the bundled MGUS cohort. Run it from the project's root:
#   Rscript tests/reference/regression.R
library(survival)
library(cmprsk)
data <- mgus2[!is.na(mgus2$mspike), ]
data$time <- ifelse(data$pstat == 1, data$ptime, data$futime)
data$event <- ifelse(data$pstat == 1, 1, 2 * data$death)
data$male <- as.numeric(data$sex == "M")
covariates <- as.matrix(data[c("age", "male", "mspike")])

cox <- coxph(Surv(time, event == 1) ~ age + male + mspike, data, robust = TRUE)
plain <- update(cox, robust = FALSE)
both <- coxph(Surv(time, factor(event)) ~ age + male + mspike, data, id = id, ties = "breslow")
profile <- data.frame(age = 70, male = 1, mspike = 1.2)
times <- c(24, 120, 240)
fine_gray <- crr(data$time, data$event, covariates, gtol = 1e-12)
predicted <- predict(fine_gray, unlist(profile))
failures <- which(data$event == 1)[order(data$time[data$event == 1])]

values <- list(
  cox_coef = coef(cox),
  cox_robust_se = sqrt(diag(vcov(cox))),
  cox_se = sqrt(diag(vcov(plain))),
  cox_log_likelihood = cox$loglik[2],
  cox_score_test = plain$score,
  cox_concordance = concordance(plain)$concordance,
  cox_martingale = residuals(cox)[50:59],
  cox_score_residuals = residuals(cox, "score")[50:59, 1],
  cox_dfbeta = residuals(cox, "dfbeta")[50:59, 1],
  cox_schoenfeld = residuals(cox, "schoenfeld")[order(failures), 1][1:10],
  cox_scaled_schoenfeld = residuals(plain, "scaledsch")[order(failures), 1][1:10] - coef(cox)[1],
  cox_incidence = summary(survfit(both, profile), times)$pstate[, 1, 2],
  fine_gray_coef = fine_gray$coef,
  fine_gray_se = sqrt(diag(fine_gray$var)),
  fine_gray_incidence = predicted[findInterval(times, predicted[, 1]), 2]
)
lines <- sprintf('  "%s": [%s]', names(values), sapply(values, function(v) paste(signif(v, 10), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/reference/regression.json")

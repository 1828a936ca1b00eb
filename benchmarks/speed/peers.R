# Times one R peer: Rscript peers.R WORK DATA.csv
# Prints the best time in seconds and then the answers, or exits with status 3 if the package is absent.
arguments <- commandArgs(trailingOnly = TRUE)
work <- arguments[1]
package <- switch(work, recipe = , survfit = , tt = "survival", band = , score = , ate = "riskRegression", cuminc = "cmprsk", cifreg = "mets")
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages({
  library(survival)
  library(package, character.only = TRUE)
})
data <- read.csv(arguments[2])
covariates <- grep("^x", names(data), value = TRUE)

# A logistic model for the cause, then a Cox model for each cause with every unknown failure split in two.
# Its robust standard errors are slow, and not valid with estimated shares, so they are left out.
recipe <- function() {
  unknown <- is.na(data$event)
  terms <- reformulate(c("time", "log(time)", covariates), quote(event == 1))
  first <- predict(glm(terms, binomial, data[!unknown & data$event > 0, ]), data[unknown, ], type = "response")
  split <- rbind(
    transform(data[!unknown, ], share = 1),
    transform(data[unknown, ], event = 1, share = first),
    transform(data[unknown, ], event = 2, share = 1 - first)
  )
  sapply(1:2, function(cause) {
    split$failed <- split$event == cause
    coef(coxph(reformulate(covariates, quote(Surv(time, failed))), split, weights = share, robust = FALSE))
  })
}

works <- list(
  recipe = recipe,
  band = function() {
    # By default coxph merges times within 1e-8, and the prediction then loses one of their failures.
    exact <- coxph.control(timefix = FALSE)
    fit <- CSC(reformulate(covariates, quote(prodlim::Hist(time, event))), data = data, control = exact)
    failures <- sort(data$time[data$event == 1])
    times <- failures[ceiling(0.05 * length(failures)):ceiling(0.95 * length(failures))]
    profile <- as.data.frame(setNames(as.list(rep(0.5, length(covariates))), covariates))
    risk <- predict(fit, profile, times = times, cause = 1, se = TRUE, band = TRUE, n.sim = 1000, seed = 1)
    risk$absRisk[1, c(1, length(times))]
  },
  score = function() {
    outcome <- local({ Hist <- prodlim::Hist; Hist(time, event) ~ 1 })
    result <- Score(list(risk = data$risk), outcome, data, times = 1, cause = 1, summary = "ipa", se.fit = TRUE)
    c(result$Brier$score$Brier[2], result$Brier$score$IPA[2], result$AUC$score$AUC)
  },
  tt = function() sapply(1:2, function(cause) {
    data$failed <- data$event == cause
    model <- reformulate(c(covariates, "tt(x0)"), quote(Surv(time, failed)))
    coef(coxph(model, data, tt = function(x, t, ...) x * t, timefix = FALSE))
  }),
  ate = function() {
    data$x0 <- factor(data$x0)
    Hist <- prodlim::Hist
    model <- reformulate(covariates, quote(Hist(time, event)))
    fit <- do.call(CSC, list(model, data = data, control = coxph.control(timefix = FALSE)))
    effect <- ate(fit, treatment = "x0", data = data, times = 1:10 / 5, cause = 1, se = TRUE, verbose = FALSE)$diffRisk
    c(effect$estimate, effect$se)
  },
  survfit = function() {
    data$event <- factor(data$event, c("censored", "care", "lost", "aids", "other"))
    fit <- survfit(Surv(start, stop, event) ~ 1, data, id = id, istate = factor(state), timefix = FALSE)
    at <- findInterval(2, fit$time)
    c(fit$pstate[at, ], fit$std.err[at, ])
  },
  cuminc = function() sapply(cuminc(data$time, data$event), function(curve) max(curve$est)),
  cifreg = function() coef(cifreg(reformulate(covariates, quote(Event(time, event))), data, cause = 1, propodds = NULL))
)

seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 10) {
  seconds <- c(seconds, system.time(answers <- works[[work]]())[["elapsed"]])
}
cat("\n", format(c(min(seconds), answers), digits = 15), "\n")

# Writes aalen_johansen.json: small data sets with what survival and cmprsk make of them.
# Run from this folder: Rscript aalen_johansen.R
suppressMessages({library(survival); library(cmprsk)})
set.seed(2014)

simulate <- function(n, digits) {
  group <- sample(1:3, n, replace = TRUE)
  time <- round(rexp(n, 0.6 + 0.3 * group) + 0.1, digits)
  data.frame(
    time, group, event = sample(0:3, n, replace = TRUE, prob = c(3, 4, 2, 1)),
    stratum = sample(1:2, n, replace = TRUE), entry = round(time * runif(n, 0, 0.45) * rbinom(n, 1, 0.5), digits)
  )
}
numbers <- function(x) sprintf("[%s]", paste(signif(as.vector(x), 12), collapse = ","))
object <- function(x) sprintf("{%s}", paste(sprintf('\n"%s": %s', names(x), unlist(x)), collapse = ","))

describe <- function(d) {
  times <- c(0.3, 0.8, 1.5)
  curves <- function(fit) {
    at <- findInterval(times + 1e-9, fit$time)
    object(lapply(list(times = times, estimate = fit$pstate[at, -1], se = fit$std.err[at, -1]), numbers))
  }
  gray <- function(rho, ...) numbers(cuminc(d$time, d$event, d$group, rho = rho, ...)$Tests[, "stat"])
  object(list(
    data = object(lapply(d, numbers)),
    curves = curves(survfit(Surv(time, factor(event)) ~ 1, d)),
    curves_with_entry = curves(survfit(Surv(entry, time, factor(event)) ~ 1, d, id = seq_len(nrow(d)))),
    gray = gray(0), gray_rho_1 = gray(1), gray_stratified_rho_half = gray(0.5, strata = d$stratum)
  ))
}
writeLines(object(list(untied = describe(simulate(90, 6)), tied = describe(simulate(150, 1)))), "aalen_johansen.json")

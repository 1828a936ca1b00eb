# Writes estimators.json: small data sets, with what survival and mets give for the estimators in examples/
# and for regression at a horizon. Run from this folder: Rscript estimators.R
suppressMessages({library(survival); library(mets)})
set.seed(1980)
times <- c(0.5, 1.2, 2.5)
values <- function(x) if (is.character(x)) sprintf('"%s"', x) else signif(as.vector(x), 12)
array_of <- function(x) sprintf("[%s]", paste(values(x), collapse = ","))
object <- function(x) sprintf("{%s}", paste(sprintf('\n"%s": %s', names(x), unlist(x)), collapse = ","))
case <- function(d, ...) object(c(list(data = object(lapply(d, array_of))), lapply(list(...), array_of)))
tenths <- function(x) ceiling(10 * x) / 10

# Illness and death, with ties. The ill state is short, so it often empties.
n <- 40
exit <- tenths(rexp(n, 0.7))
well <- data.frame(id = 1:n, start = 0, stop = exit, state = "healthy", to = sample(c("ill", "dead", "censored"), n, TRUE, 3:1))
ill <- transform(well[well$to == "ill", ], start = stop, state = "ill")
ill <- transform(ill, stop = round(start + tenths(rexp(nrow(ill), 4)), 1), to = sample(c("dead", "censored"), nrow(ill), TRUE, c(5, 1)))
stays <- rbind(well, ill)
fit <- survfit(Surv(start, stop, factor(to, c("censored", "ill", "dead"))) ~ 1, stays, id = id)
at <- findInterval(times + 1e-9, fit$time)
illness <- case(stays, times = times, estimate = fit$pstate[at, ], se = fit$std.err[at, ])

# Recurrent events, without ties, which mets would break.
n <- 60
rows <- do.call(rbind, lapply(1:n, function(id) {
  last <- runif(1, 0.5, 4)
  stop <- round(c(sort(runif(rpois(1, last * rexp(1)), 0, last)), last), 6)
  data.frame(id, start = c(0, head(stop, -1)), stop, end = c(rep("event", length(stop) - 1), sample(c("death", "censored"), 1)))
}))
fit <- recurrentMarginal(phreg(Surv(start, stop, end == "event") ~ cluster(id), rows), phreg(Surv(start, stop, end == "death") ~ cluster(id), rows))
at <- findInterval(times, fit$times)
recurrent <- case(rows, times = times, estimate = fit$mu[at], se = fit$se.mu[at])

# Pseudo-values with ties, and regression at a horizon without.
n <- 120
d <- data.frame(x = round(rnorm(n), 3), g = rbinom(n, 1, 0.5), event = sample(0:2, n, TRUE))
d$time <- round(rexp(n, exp(0.4 * d$x - 0.5)), 6)
tied <- transform(d, time = tenths(time))[1:40, ]
pseudo_values <- case(tied, times = times, values = pseudo(survfit(Surv(time, factor(event)) ~ 1, tied), times, "pstate")[, , 2])
fit <- binreg(Event(time, event) ~ x + g, d, cause = 1, time = 1.2)
horizon <- case(d, coef = fit$coef, se = fit$se.coef)
writeLines(object(list(illness = illness, recurrent = recurrent, pseudo = pseudo_values, horizon = horizon)), "estimators.json")

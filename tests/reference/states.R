# Writes states.json, R's answers for illness and death in the bundled MGUS cohort, and for a process with returns.
# Run it from the project's root: Rscript tests/reference/states.R
library(survival)
as_json <- function(values) {
  shown <- if (is.character(values)) sprintf('"%s"', values) else signif(values, 10)
  sprintf("[%s]", paste(shown, collapse = ", "))
}

answers <- function(rows, formula, profile, times) {
  states <- levels(rows$state)
  crude <- summary(survfit(Surv(start, stop, event) ~ 1, rows, id = id, istate = state), times)
  cox <- do.call(coxph, list(formula, rows, id = rows$id, istate = rows$state))
  # For several states, survfit takes Breslow's baseline hazards whatever the method for ties.
  breslow <- do.call(coxph, list(formula, rows, id = rows$id, istate = rows$state, ties = "breslow"))
  fitted <- summary(survfit(breslow, profile), times)
  moves <- sapply(strsplit(colnames(cox$cmap), ":"), function(pair) paste(cox$states[as.integer(pair)], collapse = " -> "))
  list(
    times = times, states = crude$states, estimate = crude$pstate, se = crude$std.err,
    moves = moves, coef = coef(cox), covariance = vcov(cox), cox_states = fitted$states, cox_estimate = fitted$pstate
  )
}

# A progression in the month of death is put half a month earlier.
data <- mgus2[!is.na(mgus2$mspike), ]
data$ptime <- data$ptime - 0.5 * (data$pstat == 1 & data$ptime == data$futime)
ending <- ifelse(data$death == 1, "dead", "alive")
well <- transform(data, start = 0, stop = ptime, state = "mgus", event = ifelse(pstat == 1, "malignancy", ending))
ill <- transform(data, start = ptime, stop = futime, state = "malignancy", event = ending)[data$pstat == 1, ]
mgus <- rbind(well, ill)
mgus$state <- factor(mgus$state, c("mgus", "malignancy", "dead"))
mgus$event <- factor(mgus$event, c("alive", "malignancy", "dead"))
illness <- answers(mgus, Surv(start, stop, event) ~ age + mspike, data.frame(age = 70, mspike = 1.2), c(24, 120, 240))

# Three subjects in ten start out of care, and the times are tied.
set.seed(1)
care <- do.call(rbind, lapply(1:60, function(id) {
  stops <- cumsum(1 + rpois(1 + rpois(1, 1.5), 3))
  visited <- rep_len(if (runif(1) < 0.3) c("lost", "care") else c("care", "lost"), length(stops))
  event <- c(visited[-1], sample(c("censored", "dead"), 1))
  data.frame(id, start = c(0, head(stops, -1)), stop = stops, state = visited, event, x = round(rnorm(1), 2))
}))
rows <- transform(care, state = factor(state, c("care", "lost", "dead")), event = factor(event, c("censored", "care", "lost", "dead")))
returns <- c(care, answers(rows, Surv(start, stop, event) ~ x, data.frame(x = 0.5), c(3, 6, 12)))

# Where subjects start in different states, the standard errors of survfit 3.5-3 are not the derivatives of its own
# estimates in the subjects' weights. So take those derivatives, and its standard errors for those who start in care.
crude <- function(rows, weights = rep(1, nrow(rows))) {
  rows$w <- weights
  summary(survfit(Surv(start, stop, event) ~ 1, rows, weights = w, id = id, istate = state), returns$times)
}
slopes <- sapply(1:60, function(id) {
  (crude(rows, 1 + 1e-5 * (rows$id == id))$pstate - crude(rows, 1 - 1e-5 * (rows$id == id))$pstate) / 2e-5
})
returns$se <- sqrt(rowSums(slopes^2))
returns$se_from_care <- crude(rows[rows$id %in% rows$id[rows$start == 0 & rows$state == "care"], ])$std.err

block <- function(name, values) {
  sprintf('  "%s": {\n%s\n  }', name, paste(sprintf('    "%s": %s', names(values), sapply(values, as_json)), collapse = ",\n"))
}
writeLines(c("{", paste0(block("illness", illness), ","), block("returns", returns), "}"), "tests/reference/states.json")

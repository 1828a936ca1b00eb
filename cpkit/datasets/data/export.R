# Writes flchain.csv and the two mgus2 files from R's survival package. Run it in this folder: Rscript export.R
library(survival)

save_csv <- function(frame, file) write.csv(frame, file, row.names = FALSE, quote = FALSE, na = "")

cause <- match(flchain$chapter, c("Circulatory", "Neoplasms"), nomatch = 3)
cause[flchain$chapter %in% "Ill Defined"] <- NA
save_csv(
  with(flchain, data.frame(time = futime, event = ifelse(death == 1, cause, 0), age, sex, kappa)),
  "flchain.csv"
)

# The first of progression and death. ptime is the last follow-up for those who never progressed.
first <- with(mgus2, data.frame(time = ptime, event = ifelse(pstat == 1, 1, 2 * death), age, sex, mspike))
save_csv(first[!is.na(first$mspike), ], "mgus2.csv")

# The whole follow-up, with the time of any progression.
whole <- with(mgus2, data.frame(
  time = futime, event = ifelse(death == 1, "dead", "alive"), progression = ifelse(pstat == 1, ptime, NA),
  age, sex, mspike
))
save_csv(whole[!is.na(whole$mspike), ], "mgus2_progression.csv")

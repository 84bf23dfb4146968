# Writes the files in this folder, so that the readers are tested on what R and haven really write.
library(haven)
trial <- data.frame(
  y = c(1.5, 2.5, NA, 4, 5, 6),
  count = c(1L, NA, 3L, 4L, 5L, 6L),
  dose = factor(c("low", "None", "high", NA, "low", "None"), levels = c("None", "low", "high")),
  day = as.Date("2020-01-01") + 0:5,
  at = as.POSIXct("2020-03-08 00:00", tz = "America/New_York") + 3600 * 0:5
)
survey <- tibble::tibble(answer = labelled_spss(c(2, 1, 9, 1), c(yes = 1, no = 2, refused = 9), na_values = 9))
saveRDS(trial, "trial.rds")
save(trial, survey, file = "both.RData", compress = "xz")
write_sav(trial, "trial.sav")
write_sas(trial[c("y", "count", "day")], "trial.sas7bdat")
write_xpt(trial[c("y", "count", "day")], "trial.xpt")

# Wrote pyears.csv: run `Rscript tests/experience/pyears.R` from the root. The tests read that file, and need no R.
library(survival)
stays <- head(read.csv("data/studies/sickness_histories/histories.csv", colClasses = "character"), -6)
day <- function(text) as.numeric(as.Date(text, "%Y-%m-%d"))
opens <- day("2012-01-01"); closes <- day("2024-01-01")
born <- day(stays$birth_date); entered <- day(stays$start_date); end <- day(stays$end_date)
end[is.na(end)] <- closes
start <- pmax(entered, opens)
kept <- end > start | (end == entered & entered >= opens & entered < closes)
ages <- seq(20, 80, 10); years <- seq(2012, 2024, 4); sojourns <- c(0, 0.25, 1, 20)
cells <- NULL
for (move in list(c("healthy", "sick"), c("sick", "healthy"), c("sick", "dead"))) {
  found <- suppressWarnings(pyears(
    Surv(end - start, stays$to == move[2]) ~ tcut(start - born, ages * 365.25) +
      tcut(start, day(paste0(years, "-01-01"))) + tcut(start - entered, sojourns * 365.25) + stays$sex,
    subset = kept & stays$from == move[1]))
  keys <- expand.grid(age = head(ages, -1), year = head(years, -1), sojourn = head(sojourns, -1), sex = c("female", "male"))
  cells <- rbind(cells, data.frame(from = move[1], to = move[2], keys, events = c(found$event), exposure = c(found$pyears)))
}
write.csv(cells[cells$exposure > 0, ], "tests/experience/pyears.csv", row.names = FALSE, quote = FALSE)

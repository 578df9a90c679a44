# Writes etm_stays.csv (simulated, with ties and late entry) and etm.csv (etm's estimates from it). Run it in this folder.
library(etm)
set.seed(1)
stays <- NULL
for (id in 1:120) {
  age <- 60 + sample(0:8, 1) / 2
  state <- sample(c("well", "ill"), 1, prob = c(0.7, 0.3))
  while (state %in% c("well", "ill")) {
    end <- age + sample(1:10, 1) / 2
    to <- sample(c(setdiff(c("well", "ill"), state), "dead", "cens"), 1, prob = c(0.5, 0.25, 0.25))
    stays <- rbind(stays, data.frame(id, from = state, to, entry = age, exit = end))
    age <- end
    state <- to
  }
}
write.csv(stays, "etm_stays.csv", row.names = FALSE, quote = FALSE)

states <- c("well", "ill", "dead")
allowed <- matrix(c(F, T, T, T, F, T, F, F, F), 3, byrow = TRUE)
rows <- NULL
for (start in c(60, 63.5)) {
  found <- etm(stays, states, allowed, "cens", s = start, t = 72)
  for (from in states[1:2]) for (state in states) {
    move <- paste(from, state)
    figures <- lapply(list(probability = trprob(found, move), variance = trcov(found, move)), sprintf, fmt = "%.15g")
    rows <- rbind(rows, data.frame(start, from, state, age = found$time, figures))
  }
}
write.csv(rows, "etm.csv", row.names = FALSE, quote = FALSE)

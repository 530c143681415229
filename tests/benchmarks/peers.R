# Times R's survey package on the file that peers.py wrote. Each line: a step, seconds, its se's.
suppressMessages(library(survey))
options(survey.replicates.mse = TRUE)
d <- read.csv(commandArgs(TRUE)[1])
outcomes <- ~ y1 + y2 + y3 + y4 + y5
step <- function(name, work, figures = function(result) unlist(SE(result))) {
  seconds <- system.time(result <- work())[["elapsed"]]
  cat(name, seconds, format(figures(result), digits = 15), "\n")
  invisible(result)
}
design <- step("declare", function() {
  declared <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, nest = TRUE)
  as.svrepdesign(declared, "Fay", fay.rho = 0.5)
}, function(result) 0)
step("totals", function() svytotal(outcomes, design))
step("means", function() svyby(outcomes, ~domain, design, svymean), function(r) t(SE(r)))
step("median", function() svyquantile(~y1, design, 0.5, interval.type = "quantile"))

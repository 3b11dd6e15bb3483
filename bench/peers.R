# Usage: Rscript peers.R PACKAGE TABLE.csv. Prints the seconds of a scan of k = 2..20, then the labels.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(require(arguments[1], character.only = TRUE))) quit(status = 3)
y <- as.matrix(read.csv(arguments[2], header = FALSE))
set.seed(0)
seconds <- system.time(labels <- if (arguments[1] == "mclust") {
  Mclust(y, G = 2:20, verbose = FALSE)$classification
} else {
  clusters(getModel(stepFlexmix(y ~ 1, k = 2:20, nrep = 1, model = FLXMCmvnorm(), verbose = FALSE), "BIC"))
})[["elapsed"]]
cat(seconds, labels, "\n")

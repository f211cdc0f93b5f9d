# Prints the CPU seconds of R's SKAT for a gene, over the three traits and the two cut-offs. They
# leave out reading the genotypes and fitting the null models.
suppressMessages(library(SKAT))
given <- commandArgs(TRUE)
people <- read.csv(given[1])
g <- matrix(as.numeric(readBin(given[2], "integer", file.size(given[2]), size = 1)), nrow(people))
g[g < 0] <- NA
genes <- split(seq_len(ncol(g)), (seq_len(ncol(g)) - 1) %/% as.integer(given[3]))
frequency <- colMeans(g, na.rm = TRUE) / 2
seconds <- 0
for (trait in c("a", "b", "c")) {
  formula <- reformulate(grep("^x", names(people), value = TRUE), trait)
  null <- SKAT_Null_Model(formula, people, out_type = if (trait == "a") "C" else "D")
  for (gene in genes) for (cutoff in c(0.001, 0.01)) {
    z <- g[, gene[frequency[gene] <= cutoff], drop = FALSE]
    seconds <- seconds + sum(system.time(suppressWarnings(SKAT(z, null)), gcFirst = FALSE)[1:2])
  }
}
cat(seconds / length(genes), "\n")

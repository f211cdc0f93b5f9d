# Simulates a small study, and stores it with the p-values of R's SKAT. Run it in this folder.
library(SKAT)
set.seed(1)
n <- 1001
genes <- 12
width <- 12

# Half of a gene's variants arise on the haplotype of the one before, so they are in linkage.
gene <- function() {
  haplotypes <- matrix(0, 2 * n, width)
  for (j in seq_len(width)) {
    among <- if (j %% 2 == 0) which(haplotypes[, j - 1] == 1) else seq_len(2 * n)
    count <- if (j %% 2 == 0) ceiling(runif(1, 0.5, 1) * length(among)) else exp(runif(1, 1, 4.5))
    haplotypes[among[sample.int(length(among), count)], j] <- 1
  }
  haplotypes[1:n, ] + haplotypes[n + 1:n, ]
}
g <- do.call(cbind, replicate(genes, gene(), simplify = FALSE))
x <- round(rnorm(n), 2)
effects <- c(rep(0.2, width), rnorm(2 * width, 0, 0.25), rep(0, (genes - 3) * width))
y <- round(drop(0.5 * x + g %*% effects + rnorm(n)), 2)
null <- SKAT_Null_Model(y ~ x, out_type = "C")

largest <- function(z) cbind(apply(z, 1, max))
p <- function(z, ...) SKAT(z, null, method = "davies", ...)$p.value
expected <- t(sapply(seq_len(genes), function(k) {
  z <- g[, (k - 1) * width + seq_len(width)]
  rare <- colSums(z) <= 10
  collapsed <- if (any(rare)) cbind(z[, !rare], largest(z[, rare, drop = FALSE])) else z
  c(burden = p(largest(z), weights = 1), skat = p(z), collapsed = p(collapsed),
    weighted = p(z, weights = seq_len(width)))
}))

write.csv(data.frame(y, x), "people.csv", row.names = FALSE, quote = FALSE)
carriers <- apply(g, 2, function(z) paste(rep(seq_len(n), z), collapse = " "))
writeLines(carriers, "carriers.txt")
writeLines(paste("# SKAT", packageVersion("SKAT")), "expected.csv")
suppressWarnings(write.table(signif(expected, 6), "expected.csv", TRUE, FALSE, ",", row.names = FALSE))

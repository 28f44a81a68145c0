# R's bridgesampling on the first three posteriors of posteriors.py, from 4,000 exact draws.
# Run: Rscript benchmarks/bridgesampling.R. Every density is normalised, so each truth is 0.

library(bridgesampling)

n <- 4000
posteriors <- list(
  "ten Gamma(2)" = list(
    draw = function() matrix(rgamma(10 * n, 2), n),
    log_density = function(x, data) sum(dgamma(x, 2, log = TRUE)),
    lower = 0
  ),
  "t, 5 dof, d = 20" = list(
    draw = function() mvtnorm::rmvt(n, diag(20), df = 5),
    log_density = function(x, data) {
      lgamma(12.5) - lgamma(2.5) - 10 * log(5 * pi) - 12.5 * log1p(sum(x^2) / 5)
    },
    lower = -Inf
  ),
  "banana" = list(
    draw = function() cbind(first <- rnorm(n), rnorm(n, 2 * first^2)),
    log_density = function(x, data) sum(dnorm(x, c(0, 2 * x[1]^2), log = TRUE)),
    lower = -Inf
  )
)

log_evidence <- function(seed, posterior, method) {
  set.seed(seed)
  draws <- posterior$draw()
  colnames(draws) <- paste0("x", seq_len(ncol(draws)))
  each <- function(bound) setNames(rep(bound, ncol(draws)), colnames(draws))
  bridge_sampler(
    draws, log_posterior = posterior$log_density, data = NULL,
    lb = each(posterior$lower), ub = each(Inf), method = method, silent = TRUE
  )$logml
}

for (name in names(posteriors)) {
  for (method in c("normal", "warp3")) {
    misses <- sapply(1:30, log_evidence, posteriors[[name]], method)
    cat(sprintf("%s, %s: RMS error %.3g\n", name, method, sqrt(mean(misses^2))))
  }
}

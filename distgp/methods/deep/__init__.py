"""Deep Gaussian processes: latent layers that warp the inputs, sampled by MCMC."""

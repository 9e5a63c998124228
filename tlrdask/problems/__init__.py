"""The test problems of the H2OPUS-TLR paper."""

from tlrdask.problems._covariance import ball, covariance, grid, paper_kernel
from tlrdask.problems._diffusion import FractionalDiffusion, fractional_diffusion

__all__ = ["FractionalDiffusion", "ball", "covariance", "fractional_diffusion", "grid", "paper_kernel"]
